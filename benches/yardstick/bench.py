#!/usr/bin/env python3
"""Times everyday work on rdfs and on its peers, in turn, each freshly started for every run. Needs root.

    bench.py target/release/rdfs --out target/bench
    bench.py target/release/rdfs --out target/bench --systems rdfs --reuse

Writes bench.md, bench.json and bench.svg after every run. Exits with 1 if a system failed; a
missed target only shows in the table.
"""

import argparse
import json
import os
import platform
import sys
import tempfile
import time
from pathlib import Path

import chart
import contention
import markdown
from bounded import Failed, command, uninterrupted, unwind_on_signals
from processes import peak_mib, stolen_seconds
from results import SHARED_ROW, Measured, Results, Run, load
from systems import SYSTEMS, Running, parse_arguments, started

WORKLOADS = Path(__file__).resolve().with_name("workloads.py")
# Lets a system finish starting.
PAUSE_SECONDS = 10


def run_once(running: Running, scale: float, problems: list[str]) -> Run:
    limit_seconds = 300 + 1500 * scale
    before = {process.pid: process for process in running.processes()}
    began, stolen_before = time.monotonic(), stolen_seconds()
    # Ours to remove, because workloads.py cannot if it is killed.
    with tempfile.TemporaryDirectory() as local:
        seconds = json.loads(command(sys.executable, WORKLOADS, running.a, running.b, "--json", f"--scale={scale}",
                                     seconds=limit_seconds, env={"TMPDIR": local}))
    shared = contention.measure(running.a, running.b, scale, limit_seconds)
    after = {process.pid: process for process in running.processes()}
    problems += [f"its process {before[pid].name} ended during a run" for pid in before.keys() - after.keys()]
    return Run(
        seconds={**seconds, SHARED_ROW: shared.seconds},
        cpu_seconds=sum(process.cpu_seconds - (before[pid].cpu_seconds if pid in before else 0)
                        for pid, process in after.items()),
        slower_share=shared.slower_share,
        longest_create_seconds=shared.longest_create_seconds,
        peak_server_mib=peak_mib(after.values(), mounts=False),
        peak_mount_mib=peak_mib(after.values(), mounts=True),
        peak_sum_mib=sum(process.peak_mib for process in after.values()),
        stolen_share=(stolen_seconds() - stolen_before) / (time.monotonic() - began),
    )


def measure(name: str, number: int, args: argparse.Namespace, measured: Measured) -> None:
    print(f"{name}: starting run {number} of {args.runs}", file=sys.stderr)
    try:
        with started(SYSTEMS[name], args.binary, args.work) as running:
            time.sleep(PAUSE_SECONDS * min(args.scale, 1))
            run = run_once(running, args.scale, measured.problems)
            measured.runs.append(run)
            rows = ", ".join(f"{row} {markdown.figure(seconds)}" for row, seconds in run.seconds.items())
            print(f"{name}: {rows}", file=sys.stderr)
    except (Failed, OSError) as error:
        measured.problems.append(str(error))
        print(f"\n*** {name} FAILED: {error}\n", file=sys.stderr)


def describe_machine() -> str:
    memory_gib = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / (1 << 30)
    kernel = ".".join(platform.release().split(".")[:2])
    return f"{len(os.sched_getaffinity(0))} cores, {memory_gib:.0f} GiB and Linux {kernel}"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--out", type=Path, required=True, help="the directory for the results")
    parser.add_argument("--runs", type=int, default=3, help="for each system (default: 3)")
    parser.add_argument("--systems", default=",".join(SYSTEMS), help="default: %(default)s")
    parser.add_argument("--reuse", action="store_true", help="keep the other systems' figures that --out holds")
    args = parse_arguments(parser)
    names = list(dict.fromkeys(args.systems.split(",")))
    if unknown := [name for name in names if name not in SYSTEMS]:
        parser.error(f"there is no system called {unknown[0]!r}: choose from {', '.join(SYSTEMS)}")
    if args.runs < 1:
        parser.error("--runs must be at least 1")
    results = Results(args.scale, describe_machine())
    try:
        args.out.mkdir(parents=True, exist_ok=True)
        earlier = load(args.out / "bench.json") if args.reuse else results
    except (OSError, ValueError, KeyError, TypeError) as error:
        parser.error(f"cannot use {args.out}: {error}")
    if (earlier.scale, earlier.machine) != (results.scale, results.machine):
        parser.error(f"cannot reuse figures taken at scale {earlier.scale:g} on {earlier.machine}")
    results.systems = earlier.systems

    def save() -> None:
        with uninterrupted():
            (args.out / "bench.json").write_text(results.to_json())
            (args.out / "bench.md").write_text(markdown.report(results))
            (args.out / "bench.svg").write_text(chart.svg(results))

    began = time.strftime("%Y-%m-%d %H:%M:%S")
    unwind_on_signals()
    try:
        results.systems.update({name: Measured(began) for name in names})
        # In rounds, so that a slow spell of the machine does not fall on all the runs of one system.
        for number in range(1, args.runs + 1):
            for name in names:
                if not results.systems[name].problems:
                    measure(name, number, args, results.systems[name])
                    save()
    except KeyboardInterrupt:
        print(f"interrupted; the runs that had ended are in {args.out}", file=sys.stderr)
        return 130
    print(markdown.report(results), end="")
    return int(any(results.systems[name].problems for name in names))


if __name__ == "__main__":
    sys.exit(main())
