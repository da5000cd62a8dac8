"""The file systems that can be measured, each started by peers.sh and mounted twice."""

import argparse
import contextlib
import math
import os
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from bounded import Failed, command, uninterrupted, unwind_on_signals
from processes import Process, snapshot

PEERS_SH = Path(__file__).resolve().with_name("peers.sh")
INSTALL_SECONDS = 1800
START_SECONDS = 420
STOP_SECONDS = 180
WAIT_SECONDS = 1800
RDFS_NODES = 3
QUOTED_LOG_LINES = 15


@dataclass(frozen=True)
class System:
    title: str
    kind: str
    env: Mapping[str, str] = field(default_factory=dict)


SYSTEMS = {
    "rdfs": System("rdfs", "rdfs"),
    "rdfs-sync-close": System("rdfs, `sync_close`", "rdfs", {"RDFS_OPTIONS": "sync_close"}),
    "rdfs-mtu-1500": System("rdfs, 1,500-byte links", "rdfs", {"MTU": "1500"}),
    "moosefs": System("MooseFS", "moosefs"),
    "glusterfs": System("GlusterFS", "glusterfs"),
    "cephfs": System("CephFS", "cephfs"),
}


@dataclass(frozen=True)
class Running:
    system: System
    binary: Path
    directory: Path

    @property
    def a(self) -> Path:
        return self.directory / "a"

    @property
    def b(self) -> Path:
        return self.directory / "b"

    def pids(self) -> set[int]:
        return set(map(int, command(PEERS_SH, "pids", self.directory, seconds=STOP_SECONDS).split()))

    def processes(self) -> list[Process]:
        """Fails if rdfs has lost one, since it would carry on with less work to do."""
        found = snapshot(self.pids())
        mounts = sum(process.is_mount for process in found)
        servers = len(found) - mounts
        if mounts < 2 or not servers or (self.system.kind == "rdfs" and servers != RDFS_NODES):
            raise Failed(f"a process has died: {servers} servers and {mounts} mounts are left")
        return found

    def rdfs(self, *words: str | Path, seconds: float) -> str:
        return command(PEERS_SH, "exec", self.directory, self.binary, *words, seconds=seconds)

    def admin(self, *words: str | Path) -> str:
        return self.rdfs("-c", self.directory / "cluster/admin.toml", *words, seconds=WAIT_SECONDS)

    def wait(self) -> None:
        """Until rdfs has no background work."""
        self.admin("wait")

    def mount(self, path: Path) -> None:
        self.rdfs("mount", self.directory / "cluster/client.toml", path, "-o", f"log={path}.log", seconds=START_SECONDS)

    def remount(self) -> None:
        """Replaces both rdfs mounts with ones that have cached nothing and hold no lease."""
        old = {process.pid for process in self.processes() if process.is_mount}
        command("umount", self.a, self.b, seconds=STOP_SECONDS)
        deadline = time.monotonic() + STOP_SECONDS
        while snapshot(old):
            if time.monotonic() > deadline:
                raise Failed(f"a mount was still running {STOP_SECONDS} s after it was unmounted")
            time.sleep(0.05)
        for mount in (self.a, self.b):
            self.mount(mount)


def _quote_logs(directory: Path) -> None:
    for log in (directory / "log", *directory.glob("[ab].log"), *directory.glob("cluster/n*/log")):
        with contextlib.suppress(OSError):
            lines = log.read_text(errors="replace").splitlines()[-QUOTED_LOG_LINES:]
            print(f"--- the end of {log}", *lines, sep="\n", file=sys.stderr)


@contextlib.contextmanager
def started(system: System, binary: Path, work: Path) -> Iterator[Running]:
    command(PEERS_SH, "install", system.kind, seconds=INSTALL_SECONDS)
    directory = Path(tempfile.mkdtemp(prefix="yardstick-", dir=work)) / "fs"
    # Blank, so that a variable which the caller happens to have cannot change what is measured.
    env = {"RDFS": str(binary), "RDFS_OPTIONS": "", "MTU": "", **system.env}
    try:
        command(PEERS_SH, "up", system.kind, directory, seconds=START_SECONDS, env=env)
        yield Running(system, binary, directory)
    except Failed:
        _quote_logs(directory)
        raise
    finally:
        with uninterrupted():
            try:
                if directory.exists():
                    command(PEERS_SH, "down", directory, seconds=STOP_SECONDS)
                directory.parent.rmdir()
            except (Failed, OSError) as error:
                print(f"warning: {directory} is left behind: {error}", file=sys.stderr)


def parse_arguments(parser: argparse.ArgumentParser) -> argparse.Namespace:
    """Adds the arguments that every tool which starts a system takes."""
    parser.add_argument("binary", type=Path, help="the rdfs binary")
    parser.add_argument("--scale", type=float, default=1, help="shrinks or grows the work (default: 1)")
    parser.add_argument("--work", type=Path, default=Path("/var/tmp"),
                        help="a directory on a real disk for the servers' data (default: /var/tmp)")
    args = parser.parse_args()
    args.binary, args.work = args.binary.resolve(), args.work.resolve()
    if not (args.binary.is_file() and os.access(args.binary, os.X_OK)):
        parser.error(f"{args.binary} is not a program: run `make build`")
    if not args.work.is_dir():
        parser.error(f"{args.work} is not a directory")
    if not 0.01 <= args.scale < math.inf:
        parser.error("--scale must be at least 0.01")
    if os.geteuid():
        parser.error("mounts and network namespaces need root")
    return args


def run_parts(description: str, known: Sequence[str], run: Callable[[argparse.Namespace, Sequence[str]], None]) -> int:
    """The main function of a tool whose parts `--only` chooses from. Returns its exit code."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--only", default=",".join(known), help="default: %(default)s")
    args = parse_arguments(parser)
    parts = args.only.split(",")
    if unknown := [part for part in parts if part not in known]:
        parser.error(f"there is no part called {unknown[0]!r}: choose from {', '.join(known)}")
    unwind_on_signals()
    try:
        run(args, parts)
    except (Failed, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 130
    return 0
