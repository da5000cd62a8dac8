"""What a mount does with the files whose writes a fence took. Set mount.fence_after low."""
import errno
import fcntl
import itertools
import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from support import bounded, create, error_of, libc, main, run

AT_FDCWD, RENAME_EXCHANGE = -100, 2


def daemon_of(mountpoint):
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            words = (process / "cmdline").read_bytes().split(b"\0")
            if words[1:2] == [b"mount"] and bytes(mountpoint) in words:
                return int(process.name)
    raise AssertionError(f"no daemon serves {mountpoint}")


def exchange(one, other):
    libc("renameat2", AT_FDCWD, one, AT_FDCWD, other, RENAME_EXCHANGE)


def lose_writes(a, b, names):
    """Gives back a descriptor of each file, once a fence has taken what was written to all."""
    daemon = daemon_of(a.parent)
    # A busy machine can let the writes out before the mount is frozen.
    for attempt in itertools.count():
        files = [create(a / name, os.O_TRUNC) for name in names]
        for fd in files:
            os.fsync(fd)
        fcntl.flock(create(a / f"lock{attempt}"), fcntl.LOCK_EX)
        for fd in files:
            os.write(fd, b"new")
        os.kill(daemon, signal.SIGSTOP)
        fcntl.flock(create(b / f"lock{attempt}"), fcntl.LOCK_EX)
        os.kill(daemon, signal.SIGCONT)
        if not any((b / name).read_bytes() for name in names):
            return files


@bounded
def case_file_that_lost_writes_gets_no_new_name(a, b):
    """Whether it is open or closed, and however often that is tried, until it is made good."""
    good = create(a / "good")
    os.write(good, b"old")
    os.fsync(good)
    os.close(good)
    names = ("open", "closed", "synced", "forgotten")
    _, closed, synced, _ = lose_writes(a, b, names)
    assert error_of(os.close, closed) == errno.EIO
    assert error_of(os.fsync, synced) == errno.EIO
    for name in names[:3] * 2:
        errors = [
            error_of(os.rename, a / name, a / "good"),
            error_of(os.link, a / name, a / "other"),
            error_of(exchange, a / name, a / "good"),
            error_of(exchange, a / "good", a / name),
        ]
        assert errors == [errno.EIO] * 4, (name, errors)
    assert (b / "good").read_bytes() == b"old" and not (b / "other").exists()

    root = os.open(a.parent, os.O_RDONLY)
    assert [error_of(os.fsync, root) for _ in range(2)] == [errno.EIO, 0]
    assert error_of(os.fsync, create(a / "forgotten")) == errno.EIO

    run("sync", a / "synced")
    os.rename(a / "synced", a / "aside")
    (a / "closed").write_bytes(b"anew")
    os.rename(a / "closed", a / "good")
    assert (b / "good").read_bytes() == b"anew"


@bounded
def case_umount_reports_a_loss_that_no_call_has(a, b):
    """It unmounts all the same, here in a mount namespace of its own."""
    for fd in lose_writes(a, b, ["f"]):
        error_of(os.close, fd)
    done = subprocess.run(["unshare", "--mount", "rdfs", "umount", a.parent], capture_output=True)
    assert done.returncode == 32 and b"were lost" in done.stderr, done


if __name__ == "__main__":
    sys.exit(main(globals()))
