"""Cases drawn from public bug reports against similar file systems.

The case_two_* functions are about two mounts; the others use `b`, if at all, only to read back
names and closed files from outside A's caches.
"""
import ctypes
import errno
import fcntl
import mmap
import os
import signal
import sqlite3
import stat
import struct
import subprocess
import sys
import time
from contextlib import suppress
from multiprocessing import Pipe
from pathlib import Path

from support import (
    KIB, MIB, TIMEOUT, as_user, blob, bounded, error_of, main, run, soon, spawn, together,
)


@bounded
def case_git_clone_pack(a: Path, b: Path) -> None:
    """A git clone, which reads its pack back while still writing it, gives a sound repository."""
    git = ("git", "-c", "user.name=t", "-c", "user.email=t@example.invalid",
           "-c", "core.compression=0", "-c", "pack.threads=2", "-c", "maintenance.auto=false")
    src = a / "src"
    run(*git, "init", "-q", src)
    for revision in range(3):
        files = {f"f{i}": blob(700 * KIB, i) + b"revision %d" % revision for i in range(4)}
        for name, data in files.items():
            (src / name).write_bytes(data)
        run(*git, "add", ".", cwd=src)
        run(*git, "commit", "-qm", str(revision), cwd=src)
    run(*git, "clone", "-q", "--no-local", src, a / "clone")
    assert run(*git, "status", "--porcelain", cwd=a / "clone") == ""
    run(*git, "fsck", "--full", cwd=b / "clone")
    for name, data in files.items():
        assert (b / "clone" / name).read_bytes() == data, name


@bounded
def case_sqlite_wal(a: Path, b: Path) -> None:
    """Two processes on one mount share a WAL database, with snapshots and one writer at a time."""
    db = sqlite3.connect(a / "db", isolation_level=None)
    assert db.execute("pragma journal_mode=wal").fetchall() == [("wal",)]
    db.executescript("create table t(n); insert into t values (1);")
    db.execute("begin")
    assert db.execute("select sum(n) from t").fetchall() == [(1,)]
    run("sqlite3", a / "db", "insert into t values (10)")
    assert db.execute("select sum(n) from t").fetchall() == [(1,)]
    db.execute("commit")
    db.execute("begin immediate")
    assert db.execute("select sum(n) from t").fetchall() == [(11,)]
    rival = subprocess.run(["sqlite3", a / "db", "insert into t values (1000)"],
                           capture_output=True, timeout=TIMEOUT)
    assert rival.returncode != 0 and b"locked" in rival.stderr, rival
    db.execute("insert into t values (100)")
    db.execute("commit")
    db.close()
    out = run("sqlite3", b / "db", "pragma integrity_check; select sum(n) from t")
    assert out.split() == ["ok", "111"], out


@bounded
def case_two_mounts_take_turns_at_a_wal_database(a: Path, b: Path) -> None:
    """The second is refused while the first has it open, and no committed row ever vanishes."""
    def insert(path):
        committed = 0
        for _ in range(15):
            db = sqlite3.connect(path, isolation_level=None)
            with suppress(sqlite3.OperationalError):
                db.execute("pragma synchronous=off")
                for _ in range(3):
                    db.execute("insert into t values (randomblob(500))")
                    committed += 1
            db.close()
        return committed

    run("sqlite3", a / "db", "pragma journal_mode=wal; create table t(n)")
    for first, second in ((a, b), (b, a)):
        db = sqlite3.connect(first / "db", isolation_level=None)
        db.execute("insert into t values (1)")
        rival = subprocess.run(["sqlite3", second / "db", "insert into t values (2)"],
                               capture_output=True, timeout=TIMEOUT)
        assert rival.returncode != 0, rival
        run("sqlite3", first / "db", "insert into t values (3)")
        db.close()
    committed = sum(together(*(lambda side=side: insert(side / "db") for side in (a, b, a, b))))
    for side in (a, b):
        out = run("sqlite3", side / "db", "pragma integrity_check; select count(*) from t")
        assert out.split() == ["ok", str(4 + committed)], (out, committed)


@bounded
def case_copy_tools_keep_mtime(a: Path, b: Path) -> None:
    """The mtime that cp -a, tar and rsync -a put on a copy is not replaced by a late flush."""
    when = 1_234_567_890_123_456_789
    (a / "src").mkdir()
    (a / "src/f").write_bytes(blob(200 * KIB))
    for name in ("src/f", "src"):
        os.utime(a / name, ns=(when, when))
    run("cp", "-a", "src", "by_cp", cwd=a)
    run("rsync", "-a", "src/", "by_rsync", cwd=a)
    run("tar", "--format=posix", "-cf", "t.tar", "src", cwd=a)
    run("tar", "-xpf", "t.tar", "--transform=s/^src/by_tar/", cwd=a)
    for pause in (0, 1.2):  # the second look comes after usual write-back and cache delays
        time.sleep(pause)
        for tool in ("by_cp", "by_tar", "by_rsync"):
            assert (a / tool / "f").stat().st_mtime_ns == when, (tool, pause)
            assert (a / tool).stat().st_mtime_ns // 10**9 == when // 10**9, (tool, pause)


@bounded
def case_df_is_sane(a: Path, b: Path) -> None:
    """df shows a non-zero size, with used and available space that fit inside it."""
    (a / "f").write_bytes(blob(MIB))
    vfs = os.statvfs(a)
    assert vfs.f_frsize > 0 and 0 < vfs.f_bavail <= vfs.f_bfree <= vfs.f_blocks, vfs
    row = run("df", "-B1", "--output=size,used,avail", a).splitlines()[-1]
    size, used, avail = map(int, row.split())
    assert used >= 0 and avail > 0 and used + avail <= size < 1 << 63, row


@bounded
def case_sparse_seek_and_copy(a: Path, b: Path) -> None:
    """SEEK_DATA works as the first call on an open file, and sparse-aware copies lose nothing."""
    want = bytearray(3 * MIB)
    with open(a / "sparse", "wb") as f:
        for at in (MIB + 7, 2 * MIB - 100):
            want[at:at + 300] = b"x" * 300
            f.seek(at)
            f.write(b"x" * 300)
        f.truncate(len(want))
    fd = os.open(a / "sparse", os.O_RDONLY)
    assert os.lseek(fd, 0, os.SEEK_DATA) <= MIB + 7  # calling the whole file data is allowed
    assert MIB + 307 <= os.lseek(fd, MIB + 7, os.SEEK_HOLE) <= len(want)
    for whence in (os.SEEK_DATA, os.SEEK_HOLE):
        assert error_of(os.lseek, fd, len(want), whence) == errno.ENXIO
    os.close(fd)
    run("cp", "--sparse=always", "sparse", "by_cp", cwd=a)
    run("tar", "-Scf", "t.tar", "sparse", cwd=a)
    run("tar", "-xf", "t.tar", "--transform=s/sparse/by_tar/", cwd=a)
    for name in ("sparse", "by_cp", "by_tar"):
        assert (b / name).read_bytes() == want, name


@bounded
def case_truncate_then_extend(a: Path, b: Path) -> None:
    """Bytes cut off by truncation come back as zeros, however the file is grown again."""
    old, end = blob(300 * KIB), 280 * KIB
    grow = {"write": lambda fd: os.pwrite(fd, b"\0", end - 1),
            "ftruncate": lambda fd: os.ftruncate(fd, end),
            "fallocate": lambda fd: os.posix_fallocate(fd, 0, end)}
    for how, extend in grow.items():
        for keep in (0, 5001):
            name, want = f"{how}{keep}", old[:keep].ljust(end, b"\0")
            (a / name).write_bytes(old)
            fd = os.open(a / name, os.O_RDWR | (0 if keep else os.O_TRUNC))
            if keep:
                os.ftruncate(fd, keep)
            extend(fd)
            assert os.pread(fd, MIB, 0) == want, name
            os.close(fd)
            assert (b / name).read_bytes() == want, name


@bounded
def case_o_direct(a: Path, b: Path) -> None:
    """Aligned O_DIRECT writes and reads succeed and agree with ordinary reads."""
    data = blob(2 * MIB)
    out, back = mmap.mmap(-1, len(data)), mmap.mmap(-1, len(data))  # page-aligned buffers
    out[:] = data
    fd = os.open(a / "f", os.O_RDWR | os.O_CREAT | os.O_DIRECT, 0o644)
    assert os.write(fd, out) == len(data)
    assert os.preadv(fd, [back], 0) == len(data) and back[:] == data
    os.close(fd)
    for side in (a, b):
        assert (side / "f").read_bytes() == data


@bounded
def case_unlink_during_readdir(a: Path, b: Path) -> None:
    """Deleting each entry as it is listed reaches every entry of a big directory exactly once."""
    names = [f"n{i:04}" for i in range(4300)]  # more than a batch of 4096
    (a / "d").mkdir()
    for name in names:
        os.close(os.open(a / "d" / name, os.O_WRONLY | os.O_CREAT, 0o644))
    seen = []
    for entry in os.scandir(a / "d"):
        seen.append(entry.name)
        os.unlink(entry.path)
    assert sorted(seen) == names, f"listed {len(seen)} of {len(names)}"
    (a / "d").rmdir()


@bounded
def case_hard_link_count(a: Path, b: Path) -> None:
    """Every name of a file shows the right link count straight after link, rename and unlink."""
    def check(*names):
        for name in names:
            st = (a / name).stat()
            assert (st.st_ino, st.st_nlink) == (inode, len(names)), (name, st)

    (a / "p").write_bytes(b"shared")
    inode = (a / "p").stat().st_ino
    (a / "d").mkdir()
    os.link(a / "p", a / "q")
    check("p", "q")
    os.link(a / "q", a / "d/r")
    check("p", "q", "d/r")
    os.rename(a / "q", a / "d/s")
    check("p", "d/r", "d/s")
    os.unlink(a / "p")
    check("d/r", "d/s")
    (a / "new").touch()
    os.rename(a / "new", a / "d/r")
    check("d/s")
    assert (b / "d/s").read_bytes() == b"shared"


@bounded
def case_setgid_inheritance(a: Path, b: Path) -> None:
    """Whatever a user makes in a setgid directory gets its group; subdirectories get the bit too."""
    (a / "team").mkdir()
    os.chown(a / "team", 0, 4002)
    os.chmod(a / "team", 0o2777)

    def make():
        os.mkdir("dir")
        os.mkdir("dir_ro", 0o500)
        Path("file").touch()
        Path("dir/nested").touch()
        os.symlink("file", "link")
        os.mkfifo("fifo")
    as_user(a / "team", make)
    for name in ("dir", "dir_ro", "file", "dir/nested", "link", "fifo"):
        st = (a / "team" / name).lstat()
        assert (st.st_uid, st.st_gid) == (4001, 4002), (name, st)
        assert bool(st.st_mode & stat.S_ISGID) == stat.S_ISDIR(st.st_mode), (name, st)


@bounded
def case_locks_released_on_close_or_death(a: Path, b: Path) -> None:
    """OFD, POSIX and flock locks go away when the holder closes the file or is killed."""
    whole_file = struct.pack("hhqqi4x", fcntl.F_WRLCK, os.SEEK_SET, 0, 0, 0)
    kinds = {"ofd": lambda fd: fcntl.fcntl(fd, fcntl.F_OFD_SETLK, whole_file),
             "posix": lambda fd: fcntl.fcntl(fd, fcntl.F_SETLK, whole_file),
             "flock": lambda fd: fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)}
    for kind, take in kinds.items():
        for ending in ("close", "kill"):
            path = a / f"{kind}_{ending}"
            path.touch()
            here, there = Pipe()

            def holder():
                held = os.open(path, os.O_RDWR)
                there.send(error_of(take, held))
                there.recv()
                os.close(held)
                there.recv()  # stay alive, so that only the close can have freed the lock
            pid, _ = spawn(holder)
            there.close()
            assert here.recv() == 0, path.name
            fd = os.open(path, os.O_RDWR)
            assert error_of(take, fd) in (errno.EAGAIN, errno.EACCES), path.name
            if ending == "close":
                here.send("close it")
            else:
                os.kill(pid, signal.SIGKILL)
            assert soon(lambda: error_of(take, fd) == 0), path.name  # FUSE releases in the background
            os.close(fd)
            os.kill(pid, signal.SIGKILL)
            os.waitpid(pid, 0)


@bounded
def case_interrupted_lock_wait(a: Path, b: Path) -> None:
    """A signal ends a wait for a lock, and the abandoned request is never granted later."""
    fd = os.open(a / "f", os.O_RDWR | os.O_CREAT, 0o644)
    fcntl.lockf(fd, fcntl.LOCK_EX)
    here, there = Pipe()

    def waiter():
        libc = ctypes.CDLL(None, use_errno=True)  # Python's own fcntl would retry on EINTR
        mine = os.open(a / "f", os.O_RDWR)
        signal.signal(signal.SIGALRM, lambda *_: None)
        signal.setitimer(signal.ITIMER_REAL, 0.2, 0.2)
        rc = libc.fcntl(mine, fcntl.F_SETLKW, struct.pack("hhqqi4x", fcntl.F_WRLCK, 0, 0, 0, 0))
        signal.setitimer(signal.ITIMER_REAL, 0)
        there.send((rc, ctypes.get_errno()))
        there.recv()  # keep the file open: closing would hide a wrongly granted lock
    _, result = spawn(waiter)
    assert here.poll(TIMEOUT / 4), "the signal did not end the wait"
    assert here.recv() == (-1, errno.EINTR)
    fcntl.lockf(fd, fcntl.LOCK_UN)
    time.sleep(0.2)
    assert error_of(fcntl.lockf, fd, fcntl.LOCK_EX | fcntl.LOCK_NB) == 0
    here.send("done")
    result()


@bounded
def case_two_size_after_close(a: Path, b: Path) -> None:
    """A fresh open on B sees the size and bytes that A last closed, though B read it earlier."""
    want = b""
    steps = [("ab", 100), ("ab", 400 * KIB), ("ab", 1), ("wb", 5000), ("wb", 5000), ("wb", 0)]
    for step, (mode, size) in enumerate(steps):
        with open(a / "f", mode) as f:
            f.write(blob(size, step))
        want = (want if mode == "ab" else b"") + blob(size, step)
        with open(b / "f", "rb") as f:
            assert os.fstat(f.fileno()).st_size == len(want), step
            assert f.read() == want, step


@bounded
def case_two_tail_follow(a: Path, b: Path) -> None:
    """A reader waiting at end of file on B gets what A appends and syncs, never zeros instead."""
    writer = os.open(a / "log", os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o644)
    reader = os.open(b / "log", os.O_RDONLY)
    want, got = bytearray(), bytearray()

    def caught_up():
        got.extend(os.read(reader, MIB))
        assert want.startswith(got), "read bytes that were never written"
        return got == want

    for step, size in enumerate((10, 4086, 1, 70_000, 33)):
        assert os.read(reader, 1) == b""
        record = bytes([65 + step]) * size
        assert os.write(writer, record) == size
        want.extend(record)
        caught_up()  # before the sync, B may lag but must not invent bytes
        os.fsync(writer)
        assert soon(caught_up), (len(got), len(want))


@bounded
def case_two_rename_publish(a: Path, b: Path) -> None:
    """While A keeps replacing a file by rename, B always opens a whole version, never ENOENT."""
    def publish(version):
        (a / "tmp").write_bytes(b"%04d" % version * 500)
        os.rename(a / "tmp", a / "current")

    def look():
        data = (b / "current").read_bytes()
        assert data and data == data[:4] * 500, data[:40]
        return int(data[:4])

    for version in range(5):  # in turns: B has the old file cached each time
        publish(version)
        assert look() == version
    here, there = Pipe()

    def reader():
        last = look()
        there.send("started")
        while not there.poll(0.0005):
            now = look()
            assert now >= last, (now, last)
            last = now
        return look()
    _, result = spawn(reader)
    there.close()
    here.recv()
    for version in range(5, 80):
        publish(version)
        time.sleep(0.001)
    with suppress(BrokenPipeError):  # a failed reader explains itself below
        here.send("stop")
    assert result() == 79


@bounded
def case_two_unlink_while_open(a: Path, b: Path) -> None:
    """A file open on B can still be written, synced and read after A has unlinked it."""
    first, second = blob(200 * KIB, 1), blob(200 * KIB, 2)
    (a / "f").write_bytes(first)
    fd = os.open(b / "f", os.O_RDWR)
    os.unlink(a / "f")
    assert error_of(os.stat, b / "f") == errno.ENOENT
    (a / "f").write_bytes(b"unrelated")
    assert os.pwrite(fd, second, len(first)) == len(second)
    os.fsync(fd)
    assert os.pread(fd, MIB, 0) == first + second
    os.close(fd)
    for side in (a, b):
        assert os.listdir(side) == ["f"] and (side / "f").read_bytes() == b"unrelated"


@bounded
def case_two_sqlite_rollback_journal(a: Path, b: Path) -> None:
    """Writers on both mounts share a database with a rollback journal, and lose no row."""
    rows = 15

    def write(path, mode):
        db = sqlite3.connect(path, isolation_level=None, timeout=TIMEOUT)
        db.execute(f"pragma journal_mode={mode}")
        for _ in range(rows):
            db.execute("begin immediate")
            db.execute("insert into t select count(*), randomblob(3000) from t")
            db.execute("commit")
            time.sleep(0.002)  # sqlite polls for its lock, so a rival needs a gap
        db.close()

    for mode in ("delete", "truncate", "persist"):
        run("sqlite3", a / mode, "create table t(n primary key, filler)")
        together(*(lambda side=side: write(side / mode, mode) for side in (a, b, a, b)))
        for side in (a, b):
            out = run("sqlite3", side / mode, "pragma integrity_check; select count(*) from t")
            assert out.split() == ["ok", str(4 * rows)], (mode, out)


if __name__ == "__main__":
    sys.exit(main(globals()))
