"""flock, POSIX and OFD locks between two mounts."""
import errno
import fcntl
import mmap
import os
import signal
import struct
import sys
from fcntl import F_RDLCK, F_UNLCK, F_WRLCK
from multiprocessing import Pipe

from support import bounded, create, error_of, libc, main, soon, spawn, together

FLOCK = "hhqqi4x"
OPERATIONS = {F_RDLCK: fcntl.LOCK_SH, F_WRLCK: fcntl.LOCK_EX, F_UNLCK: fcntl.LOCK_UN}


def by_fcntl(at_once, waiting):
    def lock(fd, mode, wait=False, start=0, length=0):
        request = struct.pack(FLOCK, mode, os.SEEK_SET, start, length, 0)
        libc("fcntl", fd, waiting if wait else at_once, request)
    return lock


def flock(fd, mode, wait=False):
    libc("flock", fd, OPERATIONS[mode] | (0 if wait else fcntl.LOCK_NB))


posix = by_fcntl(fcntl.F_SETLK, fcntl.F_SETLKW)
KINDS = {"flock": flock, "posix": posix, "ofd": by_fcntl(fcntl.F_OFD_SETLK, fcntl.F_OFD_SETLKW)}


def obstacle(fd, mode, start, length):
    """F_GETLK, as (mode, start, length)."""
    request = struct.pack(FLOCK, mode, os.SEEK_SET, start, length, 0)
    mode, _, start, length, _ = struct.unpack(FLOCK, fcntl.fcntl(fd, fcntl.F_GETLK, request))
    return None if mode == F_UNLCK else (mode, start, length)


@bounded
def case_shared_upgraded_and_downgraded(a, b):
    """Readers share, a writer is alone, and a lock changes mode only when it may."""
    for kind, lock in KINDS.items():
        ours, theirs = create(a / kind), create(b / kind)
        lock(ours, F_RDLCK)
        lock(theirs, F_RDLCK)
        assert error_of(lock, ours, F_WRLCK) == errno.EAGAIN, kind
        lock(theirs, F_UNLCK)
        lock(ours, F_WRLCK)
        assert error_of(lock, theirs, F_RDLCK) == errno.EAGAIN, kind
        lock(ours, F_RDLCK)
        lock(theirs, F_RDLCK)


@bounded
def case_flock_and_fcntl_locks_conflict(a, b):
    """On one mount and across two, a flock is a lock on every byte."""
    for number, other in enumerate((a, b)):
        ours, theirs = create(a / f"both{number}"), create(other / f"both{number}")
        flock(ours, F_WRLCK)
        assert error_of(posix, theirs, F_RDLCK, False, 2**63 - 1, 1) == errno.EAGAIN
        flock(ours, F_UNLCK)
        posix(theirs, F_RDLCK, False, 7, 1)
        assert error_of(flock, ours, F_WRLCK) == errno.EAGAIN
        flock(ours, F_RDLCK)


@bounded
def case_ranges_split_and_merge(a, b):
    """F_GETLK on B describes A's locks to the byte."""
    ours, theirs = create(a / "f"), create(b / "f")
    posix(ours, F_WRLCK, start=10, length=10)
    posix(ours, F_WRLCK, start=20, length=10)
    assert obstacle(theirs, F_RDLCK, 0, 0) == (F_WRLCK, 10, 20)
    posix(ours, F_UNLCK, start=15, length=5)
    assert obstacle(theirs, F_WRLCK, 15, 5) is None
    assert obstacle(theirs, F_WRLCK, 15, 6) == (F_WRLCK, 20, 10)
    posix(theirs, F_WRLCK, start=15, length=5)
    posix(ours, F_RDLCK, start=1 << 40)
    assert obstacle(theirs, F_WRLCK, 1 << 62, 1) == (F_RDLCK, 1 << 40, 0)
    assert obstacle(theirs, F_RDLCK, 1 << 62, 1) is None
    os.close(os.open(a / "f", os.O_RDONLY))  # any close ends a process's POSIX locks
    assert obstacle(theirs, F_WRLCK, 0, 0) is None


@bounded
def case_lock_follows_the_open_file(a, b):
    """flock and OFD locks outlive other closes, a rename and an unlink, until the last close."""
    for kind in ("flock", "ofd"):
        lock, ours, theirs = KINDS[kind], create(a / kind), create(b / kind)
        lock(ours, F_WRLCK)
        copy = os.dup(ours)
        os.close(ours)
        os.close(create(a / kind))
        spawn(lambda: os.close(copy))[1]()
        os.rename(b / kind, b / "moved")
        os.unlink(b / "moved")
        assert error_of(lock, theirs, F_RDLCK) == errno.EAGAIN, kind
        os.close(copy)
        assert soon(lambda: error_of(lock, theirs, F_WRLCK) == 0), kind


@bounded
def case_locked_counter_loses_no_increment(a, b):
    """Waiters get the lock in turn, and with it the last holder's unsynced write."""
    def count(path, lock):
        fd = create(path)
        for _ in range(20):
            lock(fd, F_WRLCK, wait=True)
            os.pwrite(fd, b"%d" % (int(os.pread(fd, 99, 0) or 0) + 1), 0)
            lock(fd, F_UNLCK)

    for kind, lock in KINDS.items():
        together(*(lambda side=side: count(side / kind, lock) for side in (a, b, a, b)))
        assert (a / kind).read_bytes() == b"80", kind


@bounded
def case_lock_carries_mapped_writes(a, b):
    """Unlocking publishes what was written through a mapping, and locking refreshes one."""
    def count(side):
        fd = create(side / "f")
        view = mmap.mmap(fd, 1)
        for _ in range(20):
            flock(fd, F_WRLCK, wait=True)
            view[0] += 1
            flock(fd, F_UNLCK)

    (a / "f").write_bytes(b"\0")
    together(lambda: count(a), lambda: count(b))
    assert (a / "f").read_bytes() == bytes([40])


@bounded
def case_lock_file_guards_another_file(a, b):
    """What is closed under a lock is there for the next holder, as with flock(1)."""
    def count(side):
        for _ in range(15):
            fd = create(side / "lock")
            flock(fd, F_WRLCK, wait=True)
            (side / "n").write_text(str(int((side / "n").read_text()) + 1))
            os.close(fd)

    (a / "n").write_text("0")
    together(*(lambda side=side: count(side) for side in (a, b, a, b)))
    assert (b / "n").read_text() == "60"


@bounded
def case_waiter_gets_a_killed_holders_lock(a, b):
    for kind, lock in KINDS.items():
        here, there = Pipe()
        holder, _ = spawn(lambda: (lock(create(a / kind), F_WRLCK), there.send(0), signal.pause()))
        here.recv()
        _, waited = spawn(lambda: lock(create(b / kind), F_WRLCK, wait=True))
        assert error_of(lock, create(b / kind), F_RDLCK) == errno.EAGAIN, kind
        os.kill(holder, signal.SIGKILL)
        waited()


@bounded
def case_wait_yields_to_signals(a, b):
    """A waiter on B can be interrupted or killed, and leaves no lock behind."""
    for kind, lock in KINDS.items():
        ours, theirs = create(a / kind), create(b / kind)
        lock(ours, F_WRLCK)

        def wait(handler):
            signal.signal(signal.SIGALRM, handler)
            signal.setitimer(signal.ITIMER_REAL, 0.2, 0.2)
            return error_of(lock, theirs, F_WRLCK, True)
        assert spawn(lambda: wait(lambda *_: None))[1]() == errno.EINTR, kind
        killed, _ = spawn(lambda: wait(signal.SIG_DFL))
        assert os.waitstatus_to_exitcode(os.waitpid(killed, 0)[1]) == -signal.SIGALRM, kind
        lock(ours, F_UNLCK)
        assert obstacle(create(a / kind), F_WRLCK, 0, 0) is None, kind


if __name__ == "__main__":
    sys.exit(main(globals()))
