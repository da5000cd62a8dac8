"""The figures of a benchmark, and how they stand against the targets."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from statistics import median

from systems import SYSTEMS

SHARED_ROW = "create-2-mounts"
# How many times faster than its rival rdfs is to be.
TARGETS = {
    "untar": 4, "stat-cold": 1.5, "read-small-cold": 2.5, "read-small-warm": 2, "rm-r": 1.5,
    "create-8-procs": 2.5, "write-big": 1, "read-4k-random": 1, "read-big-cold": 2, "write-4k-fsync": 1,
    SHARED_ROW: 1,
}
PEERS = [name for name, system in SYSTEMS.items() if system.kind != "rdfs"]
# workloads.py rounds to this, so a row can come out as zero.
RESOLUTION_SECONDS = 0.001


@dataclass
class Run:
    seconds: dict[str, float]
    cpu_seconds: float
    slower_share: float
    longest_create_seconds: float
    peak_server_mib: float
    peak_mount_mib: float
    peak_sum_mib: float
    # Of the cores' time, what the host of a virtual machine kept from it.
    stolen_share: float = 0


@dataclass
class Measured:
    began: str
    runs: list[Run] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)

    def seconds(self, row: str) -> float:
        return max(median(run.seconds[row] for run in self.runs), RESOLUTION_SECONDS)


@dataclass(frozen=True)
class Comparison:
    rival: str
    times_faster: float
    target: float

    @property
    def met(self) -> bool:
        return self.times_faster >= self.target


@dataclass
class Results:
    scale: float
    machine: str
    systems: dict[str, Measured] = field(default_factory=dict)

    def with_figures(self) -> dict[str, Measured]:
        return {name: self.systems[name] for name in SYSTEMS if name in self.systems and self.systems[name].runs}

    def compare(self, row: str) -> Comparison | None:
        """Against the fastest peer, or against MooseFS where two mounts share a directory."""
        measured = self.with_figures()
        rivals = [name for name in (["moosefs"] if row == SHARED_ROW else PEERS) if name in measured]
        if "rdfs" not in measured or not rivals:
            return None
        rival = min(rivals, key=lambda name: measured[name].seconds(row))
        return Comparison(rival, measured[rival].seconds(row) / measured["rdfs"].seconds(row), TARGETS[row])

    def to_json(self) -> str:
        medians = {name: {row: own.seconds(row) for row in TARGETS} for name, own in self.with_figures().items()}
        comparisons = {row: {**asdict(found), "met": found.met} for row in TARGETS if (found := self.compare(row))}
        return json.dumps({**asdict(self), "medians": medians, "comparisons": comparisons}, indent=2) + "\n"


def load(path: Path) -> Results:
    saved = json.loads(path.read_text())
    return Results(saved["scale"], saved["machine"], {
        name: Measured(own["began"], [Run(**run) for run in own["runs"]], own["problems"])
        for name, own in saved["systems"].items()
    })
