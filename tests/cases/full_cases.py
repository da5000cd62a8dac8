"""Writes that a full cluster loses in the background stay known until a program has heard of it."""
import errno
import itertools
import mmap
import os
import subprocess
import sys

from support import bounded, create, error_of, libc, main

AT_FDCWD, AT_SYMLINK_FOLLOW = -100, 0x400
PIECE = bytes(512 << 10)


def fill(folder):
    for number in itertools.count():
        fd = create(folder / f"hog{number}")
        error = error_of(os.write, fd, PIECE) or error_of(os.fsync, fd)
        error_of(os.close, fd)
        if error:
            assert error == errno.ENOSPC, error
            return


def sync_fails(folder):
    return subprocess.run(["sync", folder.parent], capture_output=True).returncode != 0


@bounded
def case_loss_outlasts_what_no_program_sees(a, _):
    """A close whose result is dropped, another program's fsync of the root, a chmod, or write-back."""
    fill(a)
    assert not sync_fails(a)

    fd = create(a / "closed")
    os.write(fd, PIECE)
    error_of(os.close, fd)
    error_of(os.fsync, os.open(a.parent, os.O_RDONLY))
    assert sync_fails(a) and not sync_fails(a)

    fd = os.open(a, os.O_TMPFILE | os.O_WRONLY)
    os.write(fd, PIECE)
    error_of(os.utime, fd, (1, 1))
    error_of(os.fchmod, fd, 0o600)
    name = f"/proc/self/fd/{fd}".encode()
    assert error_of(libc, "linkat", AT_FDCWD, name, AT_FDCWD, a / "named", AT_SYMLINK_FOLLOW) == errno.ENOSPC

    fd = os.open(a / "mapped", os.O_RDWR | os.O_CREAT)
    os.ftruncate(fd, 96 << 20)
    with mmap.mmap(fd, 0) as pages:
        pages.write(b"x" * len(pages))
        assert sync_fails(a)
    assert error_of(os.rename, a / "mapped", a / "hog0") == errno.ENOSPC


if __name__ == "__main__":
    sys.exit(main(globals()))
