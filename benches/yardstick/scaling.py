#!/usr/bin/env python3
"""Checks that costs stay flat as rdfs grows, and that its memory stays bounded. Needs root.

    scaling.py target/release/rdfs [--scale 0.1] [--only idle,stored,directory,overwrites]

Starts three nodes with default settings, and prints each figure beside its target as it comes.
Every timing is a median of rounds on fresh mounts. Exits with 1 if something broke; a missed
target only shows in the table.
"""

import argparse
import random
import sys
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from statistics import median

import loads
from bounded import alone, together
from processes import Process, peak_mib
from systems import SYSTEMS, Running, run_parts, started
from verdicts import judge_ceiling, judge_growth, print_heading

PARTS = ("idle", "stored", "directory", "overwrites")
STORED_DIRECTORIES = 1000
FILES_A_DIRECTORY = 1000
BIG_DIRECTORY_ENTRIES = 100_000
OVERWRITES = 100_000
OVERWRITTEN_MIB = 1024
FILLERS = 8
ROUNDS = 9
READ_ROUNDS = 3
PROBES_A_ROUND = 1000
# The same at both sizes, so that the cost of first entering a directory weighs the same.
PROBED_DIRECTORIES = 10
IDLE_SECONDS = 30

MAX_GROWTH = 1.5
MAX_READ_SLOWDOWN = 2
MAX_IDLE_MIB = 100
MAX_IDLE_PERCENT = 1
MAX_NODE_MIB = 500
MAX_MOUNT_MIB = 400

Probe = Callable[[], tuple[float, float]]


def judge_probes(sizes: str, small: Probe, large: Probe) -> None:
    """In turn, since the machine's speed drifts by as much as the growth that is allowed."""
    rounds = [(small(), large()) for _ in range(ROUNDS)]
    for index, call in enumerate(("Create", "Lookup")):
        before, after = (median(probe[index] for probe in side) for side in zip(*rounds, strict=True))
        judge_growth(f"{call}, {sizes}", before, after, "µs", MAX_GROWTH)


class Scaling:
    def __init__(self, running: Running, scale: float, work: Path) -> None:
        self.work = work
        self.running = running
        self.scale = scale
        self.limit_seconds = 300 + 7200 * scale
        self.rng = random.Random(1)
        # Mounts are replaced, and their peaks would go with them.
        self.seen: list[Process] = []

    def scaled(self, count: int) -> int:
        return max(1, round(count * self.scale))

    def remount(self) -> None:
        self.seen += self.running.processes()
        self.running.remount()

    def idle(self, when: str) -> None:
        def nodes() -> dict[int, Process]:
            return {process.pid: process for process in self.running.processes() if not process.is_mount}

        self.running.wait()
        window_seconds = IDLE_SECONDS * min(max(self.scale, 0.1), 1)
        time.sleep(window_seconds / 3)
        before, start = nodes(), time.monotonic()
        time.sleep(window_seconds)
        after, seconds = nodes(), time.monotonic() - start
        busiest = max(node.cpu_seconds - before[pid].cpu_seconds for pid, node in after.items())
        largest = max(node.resident_mib for node in after.values())
        judge_ceiling(f"Idle node's memory, {when}", largest, MAX_IDLE_MIB, " MiB")
        judge_ceiling(f"Idle node's share of a core, {when}", 100 * busiest / seconds, MAX_IDLE_PERCENT, "%")

    def fill(self, shares: Sequence[dict[Path, range]]) -> None:
        start = time.monotonic()
        together([partial(loads.fill, share) for share in shares], self.limit_seconds)
        files = sum(len(numbers) for share in shares for numbers in share.values())
        print(f"made {files:,} files in {time.monotonic() - start:.0f} s", file=sys.stderr)
        self.running.wait()

    def probe(self, directories: Sequence[str], entries: int, each: int) -> tuple[float, float]:
        """Microseconds for a create and for a lookup, in directories that hold `entries` files."""
        self.remount()
        chosen = self.rng.sample(directories, min(len(directories), PROBED_DIRECTORIES))
        old = {self.running.b / name: self.rng.sample(range(entries), each) for name in chosen}
        new = {self.running.a / name: range(entries, entries + each) for name in chosen}
        create = alone(partial(loads.time_creates, new), self.limit_seconds)
        self.remount()
        lookup = alone(partial(loads.time_lookups, old), self.limit_seconds)
        self.running.wait()
        return create * 1e6, lookup * 1e6

    def store(self, directories: int, entries: int) -> Probe:
        names = [f"stored{i % FILLERS}/{i}" for i in range(directories)]
        self.fill([{self.running.a / name: range(entries) for name in names[filler::FILLERS]}
                   for filler in range(FILLERS)])
        each = max(1, min(entries, self.scaled(PROBES_A_ROUND) // PROBED_DIRECTORIES))
        return partial(self.probe, names, entries, each)

    def stored(self) -> None:
        entries, tenth = self.scaled(FILES_A_DIRECTORY), STORED_DIRECTORIES // 10
        large = self.store(STORED_DIRECTORIES, entries)
        with started(SYSTEMS["rdfs"], self.running.binary, self.work) as other:
            small = Scaling(other, self.scale, self.work).store(tenth, entries)
            judge_probes(f"{tenth * entries:,} to {STORED_DIRECTORIES * entries:,} files stored", small, large)

    def directory(self) -> None:
        entries = self.scaled(BIG_DIRECTORY_ENTRIES)
        probes = []
        for name, count in (("wide/small", entries // 10), ("wide/large", entries)):
            # One filler, since the kernel lets only one at a time create in a directory.
            self.fill([{self.running.a / name: range(count)}])
            probes.append(partial(self.probe, [name], count, self.scaled(PROBES_A_ROUND)))
        judge_probes(f"{entries // 10:,} to {entries:,} entries in a directory", *probes)

    def read_cold(self, name: str, model: Path) -> float:
        self.running.wait()
        seconds = []
        for _ in range(READ_ROUNDS):
            self.remount()
            seconds.append(alone(partial(loads.time_read, self.running.b / name), self.limit_seconds))
        alone(partial(loads.compare, self.running.b / name, model), self.limit_seconds)
        return median(seconds)

    def overwrites(self) -> None:
        name, mebibytes, count = "overwritten", self.scaled(OVERWRITTEN_MIB), self.scaled(OVERWRITES)
        model = self.running.directory / "model"
        copies = [model, self.running.a / name]
        alone(partial(loads.write_file, copies, mebibytes), self.limit_seconds)
        before = self.read_cold(name, model)
        alone(partial(loads.overwrite, copies, count), self.limit_seconds)
        after = self.read_cold(name, model)
        judge_growth(f"Reading {mebibytes:,} MiB after {count:,} overwrites", before, after, "s", MAX_READ_SLOWDOWN)

    def run(self, parts: Sequence[str]) -> None:
        print_heading()
        if "idle" in parts:
            self.idle("fresh")
        work = [part for part in (self.stored, self.directory, self.overwrites) if part.__name__ in parts]
        for part in work:
            part()
        if work and "idle" in parts:
            self.idle("after the load")
        self.seen += self.running.processes()
        judge_ceiling("Peak memory of a node", peak_mib(self.seen, mounts=False), MAX_NODE_MIB, " MiB")
        judge_ceiling("Peak memory of a mount", peak_mib(self.seen, mounts=True), MAX_MOUNT_MIB, " MiB")


def main() -> int:
    def run(args: argparse.Namespace, parts: Sequence[str]) -> None:
        with started(SYSTEMS["rdfs"], args.binary, args.work) as running:
            Scaling(running, args.scale, args.work).run(parts)

    return run_parts(__doc__, PARTS, run)


if __name__ == "__main__":
    sys.exit(main())
