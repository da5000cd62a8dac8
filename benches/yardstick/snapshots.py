#!/usr/bin/env python3
"""Measures snapshots, clones and mirrors. Needs root.

    snapshots.py target/release/rdfs [--scale 0.1] [--only pauses,instants,costs,clone,mirror]

Starts three nodes with default settings for each part, and prints each figure beside its target as
it comes. Exits with 1 if something broke; a missed target only shows in the table.
"""

import argparse
import contextlib
import itertools
import json
import multiprocessing
import os
import random
import shutil
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from multiprocessing.synchronize import Event
from pathlib import Path
from statistics import median

import loads
from bench import run_once
from bounded import Failed, alone, command, together
from results import TARGETS, Measured
from systems import PEERS_SH, STOP_SECONDS, SYSTEMS, Running, run_parts, started
from verdicts import judge, judge_ceiling, judge_growth, print_heading
from workloads import make_source_tree

PARTS = ("pauses", "instants", "costs", "clone", "mirror")
INSTANT_PY = Path(__file__).resolve().with_name("instant.py")
DIRECTORIES = 1000
FILES_A_DIRECTORY = 1000
FILLERS = 8
INSTANTS = 200
KEPT = 100
TREE_FILES = 4800
CLONED_MIB = 4096
MIRRORED_FILES = 100_000
CHANGES = 100
ROUNDS = 5
COST_ROUNDS = 7

MAX_CREATE_SECONDS = 1
MAX_WAIT_SECONDS = 0.5
MAX_SLOWDOWN = 1.2
MAX_READ_SLOWDOWN = 2
MAX_CLONE_SECONDS = 0.5
MAX_MIRROR_SECONDS = 3


def timed(work: Callable[[], object]) -> float:
    start = time.monotonic()
    work()
    return time.monotonic() - start


def keep_writing(directories: Sequence[Path], stop: Event) -> float:
    """Writes, renames and removes files in each directory in turn. Returns its longest step."""
    longest = 0.0
    for number, directory in enumerate(itertools.cycle(directories)):
        new, named = directory / "new", directory / str(number)
        writing, renaming = partial(new.write_bytes, bytes(loads.PAGE)), partial(new.rename, named)
        longest = max(longest, timed(writing), timed(renaming), timed(named.unlink))
        if stop.is_set():
            break
    return longest


def change_files(files: Sequence[Path], rng: random.Random) -> None:
    """Changes each in one of five ways. Its name stays in use."""
    for number, file in enumerate(files):
        match number % 5:
            case 0:
                file.chmod(rng.choice([0o600, 0o640, 0o644]))
            case 1:
                file.rename(file.with_name(f"{file.name}.{rng.random()}"))
                file.write_bytes(rng.randbytes(loads.PAGE))
            case 2:
                file.unlink()
                file.touch()
            case 3:
                os.setxattr(file, "user.changed", rng.randbytes(8))
            case _:
                file.write_bytes(rng.randbytes(rng.randrange(100_000)))


class Part:
    def __init__(self, running: Running, args: argparse.Namespace) -> None:
        self.running = running
        self.args = args
        self.limit_seconds = 300 + 7200 * args.scale
        self.rng = random.Random(1)

    def scaled(self, count: int) -> int:
        return max(2, round(count * self.args.scale))

    def time_admin(self, *words: str | Path) -> float:
        return timed(partial(self.running.admin, *words))

    @contextlib.contextmanager
    def three_mounts(self) -> Iterator[list[Path]]:
        third = self.running.directory / "c"
        third.mkdir()
        self.running.mount(third)
        try:
            yield [self.running.a, self.running.b, third]
        finally:
            command("umount", "--lazy", third, seconds=STOP_SECONDS)

    def fill(self, directories: Sequence[Path], entries: int) -> None:
        shares = [dict.fromkeys(directories[filler::FILLERS], range(entries)) for filler in range(FILLERS)]
        together([partial(loads.fill, share) for share in shares], self.limit_seconds)
        self.running.wait()

    def while_writing(self, mounts: Sequence[Path], work: Callable[[], float]) -> tuple[float, float]:
        """The result of the work, and the longest that a writer waited meanwhile."""
        stop = multiprocessing.get_context("fork").Event()

        def lead() -> float:
            try:
                time.sleep(1)
                return work()
            finally:
                stop.set()

        # The root deals its subdirectories to the shards in turn, so each mount writes to all three.
        places = [[mount / f"writer{number}-{shard}" for shard in range(3)] for number, mount in enumerate(mounts)]
        for directory in itertools.chain(*places):
            alone(partial(directory.mkdir, exist_ok=True), self.limit_seconds)
        writers: list[Callable[[], float]] = [partial(keep_writing, own, stop) for own in places]
        result, *waits = together([lead, *writers], self.limit_seconds)
        return result, max(waits)

    def pauses(self) -> None:
        tops, entries = [self.running.a / f"stored{i}" for i in range(FILLERS)], self.scaled(FILES_A_DIRECTORY)
        self.fill([tops[i % FILLERS] / str(i) for i in range(DIRECTORIES)], entries)
        files, names = f"{DIRECTORIES * entries:,} files", [f"s{i}" for i in range(ROUNDS)]

        def create() -> float:
            return max(self.time_admin("snapshot", "create", name) for name in names)

        def delete() -> float:
            return self.time_admin("snapshot", "delete", names[-1], "--yes") + timed(self.running.wait)

        with self.three_mounts() as mounts:
            seconds, wait = self.while_writing(mounts, create)
            judge_ceiling(f"Slowest of {ROUNDS} snapshots of {files}", seconds, MAX_CREATE_SECONDS, " s")
            judge_ceiling("Longest call of three mounts meanwhile", wait, MAX_WAIT_SECONDS, " s")
            for name in names[:-1]:
                self.running.admin("snapshot", "delete", name, "--yes")
            together([partial(shutil.rmtree, top) for top in tops], self.limit_seconds)
            self.running.wait()
            seconds, wait = self.while_writing(mounts, delete)
            what = f"Longest call in the {seconds:.0f} s of deleting it"
            judge_ceiling(what, wait, MAX_WAIT_SECONDS, " s")

    def instants(self) -> None:
        directory, count = self.running.directory, self.scaled(INSTANTS)
        (directory / "rdfs").symlink_to(self.running.binary)
        env = {"PATH": f"{directory}:{os.environ['PATH']}", "RDFS_CONFIG": str(directory / "cluster/admin.toml")}
        with self.three_mounts() as mounts:
            words = [sys.executable, str(INSTANT_PY), str(count), *map(str, mounts)]
            said = command(PEERS_SH, "exec", directory, *words, seconds=self.limit_seconds, env=env)
        print(said, end="", file=sys.stderr)
        judge("Snapshots of busy mounts that are one instant", f"{count} of {count}", "all", met=True)

    def make_history(self, takes_snapshots: bool) -> None:
        """A source tree, of which a hundredth is changed after each snapshot."""
        tree = self.running.a / "history"
        alone(partial(make_source_tree, tree, self.scaled(TREE_FILES)), self.limit_seconds)
        files = alone(lambda: sorted(tree.rglob("*.c")), self.limit_seconds)
        for number in range(self.scaled(KEPT)):
            if takes_snapshots:
                self.running.admin("snapshot", "create", str(number))
            chosen = self.rng.sample(files, len(files) // 100 + 1)
            alone(partial(change_files, chosen, random.Random(number)), self.limit_seconds)

    def time_reading(self, path: str) -> float:
        self.running.remount()
        script = 'find "$0" -type f -exec cat {} + | wc -c'
        words = ["bash", "-o", "pipefail", "-c", script, str(self.running.b / path)]
        return timed(partial(command, *words, seconds=self.limit_seconds))

    def costs(self) -> None:
        self.make_history(takes_snapshots=True)
        self.running.wait()
        reads = [(self.time_reading("history"), self.time_reading(".snapshots/0/history")) for _ in range(ROUNDS)]
        live, oldest = map(median, zip(*reads, strict=True))
        kept = f"{self.scaled(KEPT)} snapshots"
        judge_growth(f"Reading the live tree, and the oldest of {kept}", live, oldest, "s", MAX_READ_SLOWDOWN)
        with started(SYSTEMS["rdfs"], self.args.binary, self.args.work) as other:
            Part(other, self.args).make_history(takes_snapshots=False)
            sides = [(other, Measured("")), (self.running, Measured(""))]
            for _, (running, measured) in itertools.product(range(COST_ROUNDS), sides):
                running.remount()
                measured.runs.append(run_once(running, self.args.scale, measured.problems))
                running.wait()
                if measured.problems:
                    raise Failed(measured.problems[0])
        for row in TARGETS:
            before, after = (measured.seconds(row) for _, measured in sides)
            judge_growth(f"`{row}` with none and with {kept}", before, after, "s", MAX_SLOWDOWN)

    def block_bytes(self) -> int:
        self.running.wait()
        return sum(node["block_bytes"] for node in json.loads(self.running.admin("status", "--json"))["nodes"])

    def clone(self) -> None:
        mebibytes = self.scaled(CLONED_MIB)
        alone(partial(loads.write_file, [self.running.a / "image"], mebibytes), self.limit_seconds)
        before = self.block_bytes()
        seconds = max(self.time_admin("clone", "/image", f"/clone{i}") for i in range(ROUNDS))
        judge_ceiling(f"Slowest of {ROUNDS} clones of {mebibytes:,} MiB", seconds, MAX_CLONE_SECONDS, " s")
        growth = self.block_bytes() - before
        judge("Block space that they take", f"{growth:,} bytes", "none", growth == 0)
        alone(partial(loads.compare, self.running.b / "clone0", self.running.b / "image"), self.limit_seconds)

    def mirror(self) -> None:
        tree, copy = self.running.a / "tree", self.running.directory / "mirror"
        entries, count = self.scaled(MIRRORED_FILES // 100), self.scaled(CHANGES)
        directories = [tree / str(i) for i in range(100)]
        self.fill(directories, entries)
        print(f"the first mirror took {self.time_admin('mirror', '/tree', copy):.0f} s", file=sys.stderr)
        files, seconds = [it / loads.file_name(i) for it in directories for i in range(entries)], []
        for _ in range(ROUNDS):
            alone(partial(change_files, self.rng.sample(files, count), self.rng), self.limit_seconds)
            seconds.append(self.time_admin("mirror", "/tree", copy))
        what = f"Slowest of {ROUNDS} mirrors, {count} of {len(files):,} files changed"
        judge_ceiling(what, max(seconds), MAX_MIRROR_SECONDS, " s")
        if found := command("rsync", "-inaHXc", "--delete", f"{tree}/", copy, seconds=self.limit_seconds):
            raise Failed(f"rsync finds that the mirror differs: {found[:500]}")


def run(args: argparse.Namespace, parts: Sequence[str]) -> None:
    print_heading()
    for part in parts:
        with started(SYSTEMS["rdfs"], args.binary, args.work) as running:
            getattr(Part(running, args), part)()


if __name__ == "__main__":
    sys.exit(run_parts(__doc__, PARTS, run))
