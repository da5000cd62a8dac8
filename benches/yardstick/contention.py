"""Times two mounts that create files in one directory at once."""

import os
import shutil
import time
from bisect import bisect_right
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from pathlib import Path

from bounded import Failed, alone, together

FILES_EACH = 2000
HEAD_START_SECONDS = 0.5
VISIBLE_WITHIN_SECONDS = 30


@dataclass(frozen=True)
class Contention:
    seconds: float
    # How far the slower mount had come when the faster one finished, from 0 to 1.
    slower_share: float
    longest_create_seconds: float


def _await_listing(directory: Path, names: set[str]) -> None:
    deadline = time.monotonic() + VISIBLE_WITHIN_SECONDS
    while not (directory.is_dir() and set(os.listdir(directory)) == names):
        if time.monotonic() > deadline:
            raise Failed(f"{directory} does not list the {len(names)} files that were made")
        time.sleep(0.01)


def _create(directory: Path, names: list[str], start: float) -> list[float]:
    """Returns when it began, and when each file was made."""
    time.sleep(max(0, start - time.monotonic()))
    moments = [time.monotonic()]
    for name in names:
        os.close(os.open(directory / name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o644))
        moments.append(time.monotonic())
    return moments


def measure(a: Path, b: Path, scale: float, limit_seconds: float) -> Contention:
    files = int(FILES_EACH * scale)
    shared = f"shared-{time.monotonic_ns()}"
    names = {mount / shared: [f"{side}{i}" for i in range(files)] for side, mount in (("a", a), ("b", b))}
    everything = {name for own in names.values() for name in own}
    alone((a / shared).mkdir, limit_seconds)
    alone(partial(_await_listing, b / shared, set()), limit_seconds)
    start = time.monotonic() + HEAD_START_SECONDS
    moments = together([partial(_create, *side, start) for side in names.items()], limit_seconds)

    def time_listing(directory: Path) -> float:
        began = time.monotonic()
        _await_listing(directory, everything)
        return time.monotonic() - began

    # As in workloads.py, what a mount has only queued is paid for by a check through the other.
    check_seconds = max(together([partial(time_listing, directory) for directory in names], limit_seconds))
    alone(partial(shutil.rmtree, a / shared), limit_seconds)
    faster, slower = sorted(moments, key=lambda own: own[-1])
    return Contention(
        seconds=slower[-1] - min(faster[0], slower[0]) + check_seconds,
        slower_share=bisect_right(slower[1:], faster[-1]) / files,
        longest_create_seconds=max(end - began for own in moments for began, end in pairwise(own)),
    )
