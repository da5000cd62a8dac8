"""What a file system's processes cost, as /proc tells it."""

import contextlib
import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Process:
    pid: int
    name: str
    is_mount: bool
    cpu_seconds: float
    resident_mib: float
    peak_mib: float


def _serves_fuse(proc: Path) -> bool:
    for descriptor in (proc / "fd").iterdir():
        with contextlib.suppress(FileNotFoundError):
            if os.readlink(descriptor) == "/dev/fuse":
                return True
    return False


def _read(pid: int) -> Process:
    proc = Path(f"/proc/{pid}")
    status = dict(line.split(":", 1) for line in (proc / "status").read_text().splitlines())
    # User and system time, its own and that of the children that it has waited for.
    ticks = (proc / "stat").read_text().rpartition(")")[2].split()[11:15]
    return Process(
        pid=pid,
        name=status["Name"].strip(),
        is_mount=_serves_fuse(proc),
        cpu_seconds=sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK"),
        resident_mib=int(status["VmRSS"].split()[0]) / 1024,
        peak_mib=int(status["VmHWM"].split()[0]) / 1024,
    )


def snapshot(pids: Iterable[int]) -> list[Process]:
    """Leaves out those that have ended; one that awaits its parent has no memory fields."""
    found = []
    for pid in pids:
        with contextlib.suppress(FileNotFoundError, ProcessLookupError, KeyError):
            found.append(_read(pid))
    return found


def peak_mib(processes: Iterable[Process], *, mounts: bool) -> float:
    """Of the largest mount, or of the largest server."""
    return max(process.peak_mib for process in processes if process.is_mount == mounts)


def stolen_seconds() -> float:
    """How long each core of this virtual machine has waited for its host, on average."""
    cores = [line.split() for line in Path("/proc/stat").read_text().splitlines()[1:] if line.startswith("cpu")]
    return sum(int(core[8]) for core in cores) / len(cores) / os.sysconf("SC_CLK_TCK")
