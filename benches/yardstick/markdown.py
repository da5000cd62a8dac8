"""Results as Markdown, with its columns lined up so that it also reads well in a terminal."""

import math
from collections.abc import Callable, Sequence
from statistics import median

from results import PEERS, SHARED_ROW, TARGETS, Results, Run
from systems import SYSTEMS

MAX_STOLEN_SHARE = 0.05
COSTS: dict[str, Callable[[list[Run]], str]] = {
    "CPU seconds a run": lambda runs: figure(median(run.cpu_seconds for run in runs)),
    "Peak MiB, largest server": lambda runs: f"{max(run.peak_server_mib for run in runs):,.0f}",
    "Peak MiB, largest mount": lambda runs: f"{max(run.peak_mount_mib for run in runs):,.0f}",
    "Peak MiB, summed": lambda runs: f"{max(run.peak_sum_mib for run in runs):,.0f}",
    "2 mounts: the slower's progress": lambda runs: f"{min(run.slower_share for run in runs):.0%}",
    "2 mounts: longest create, seconds": lambda runs: figure(max(run.longest_create_seconds for run in runs)),
    "Time taken by the host": lambda runs: f"{max(run.stolen_share for run in runs):.0%}",
    "Runs": lambda runs: str(len(runs)),
}


def figure(value: float) -> str:
    return f"{value:,.{0 if value >= 100 else 1 if value >= 10 else 2 if value >= 0.1 else 3}f}"


def table(rows: Sequence[Sequence[str]]) -> str:
    """The first row holds the headings."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [rows[0], ["-" * width for width in widths], *rows[1:]]
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in lines)


def _verdict(results: Results, row: str) -> list[str]:
    found = results.compare(row)
    if not found:
        return ["", "", f"{TARGETS[row]:g}"]
    # Rounded down, so that a near miss cannot print as its target.
    times = math.floor(found.times_faster * 100) / 100
    return [f"{times:.2f}", SYSTEMS[found.rival].title, f"{found.target:g}, {'met' if found.met else '**missed**'}"]


def report(results: Results) -> str:
    measured = results.with_figures()
    titles = [SYSTEMS[name].title for name in measured]
    times = [["Row", *titles, "Times faster", "Than", "Target"]] + [
        [f"`{row}`", *(figure(own.seconds(row)) for own in measured.values()), *_verdict(results, row)]
        for row in TARGETS
    ]
    costs = [["", *titles]] + [[name, *(cell(own.runs) for own in measured.values())] for name, cell in COSTS.items()]
    parts = [f"Median seconds at scale {results.scale:g}, on {results.machine}."]
    if measured:
        parts += [table(times), table(costs),
                  "CPU time and memory are those of a system's servers and mounts. The slower's progress is how far\n"
                  f"it had come in `{SHARED_ROW}` when the other mount finished, in the worst run."]
    if absent := [SYSTEMS[name].title for name in PEERS if name not in measured]:
        parts.append(f"The ratios leave out {', '.join(absent)}.")
    parts += [f"**The figures of {SYSTEMS[name].title} are too slow:** the machine's host took over "
              f"{MAX_STOLEN_SHARE:.0%} of its time. Measure again."
              for name, own in measured.items() if any(run.stolen_share > MAX_STOLEN_SHARE for run in own.runs)]
    began = sorted({own.began for own in measured.values()})
    if len(began) > 1:
        parts.append(f"These figures come from separate benchmarks, begun at {', '.join(began)}.")
    parts += [f"**{SYSTEMS[name].title} FAILED:** {problem}"
              for name, own in results.systems.items() for problem in own.problems]
    return "\n\n".join(parts) + "\n"
