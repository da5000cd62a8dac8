"""Names: making, moving and removing them, from two mounts and across shards."""
import ctypes
import errno
import os
import random
import stat
import struct
import sys
from multiprocessing import Barrier, Event
from pathlib import Path

from support import (
    KIB, as_user, blob, bounded, create, error_of, libc, main, placements, spawn, together,
)

AT_FDCWD, AT_SYMLINK_FOLLOW = -100, 0x400
NOREPLACE, EXCHANGE, WHITEOUT = 1, 2, 4


def rename(old, new, flags):
    libc("renameat2", AT_FDCWD, old, AT_FDCWD, new, flags)


def give_name(fd, path):
    libc("linkat", AT_FDCWD, Path(f"/proc/self/fd/{fd}"), AT_FDCWD, path, AT_SYMLINK_FOLLOW)


@bounded
def case_tmpfile_gets_a_name(a, b):
    """An O_TMPFILE is in no listing until linkat names it, in whichever shard."""
    for p, q, p_b, q_b in placements(a, b):
        data, fd = blob(100 * KIB), os.open(p, os.O_TMPFILE | os.O_RDWR, 0o640)
        os.write(fd, data)
        assert os.fstat(fd).st_nlink == 0 and os.listdir(p_b) == []
        give_name(fd, q / "f")
        assert os.fstat(fd).st_nlink == 1
        assert error_of(give_name, fd, q / "f") == errno.EEXIST
        os.close(fd)
        assert (q_b / "f").read_bytes() == data
        assert stat.S_IMODE((q_b / "f").stat().st_mode) == 0o640
        fd = os.open(p, os.O_TMPFILE | os.O_RDWR | os.O_EXCL)
        assert error_of(give_name, fd, q / "never") == errno.ENOENT


@bounded
def case_rename_noreplace(a, b):
    """RENAME_NOREPLACE respects a name that the other mount has only just made or removed."""
    for p, q, p_b, q_b in placements(a, b):
        (p / "f").write_bytes(b"ours")
        assert not (q / "f").exists()
        (q_b / "f").write_bytes(b"theirs")
        assert error_of(rename, p / "f", q / "f", NOREPLACE) == errno.EEXIST
        (q_b / "f").unlink()
        rename(p / "f", q / "f", NOREPLACE)
        assert (q_b / "f").read_bytes() == b"ours" and os.listdir(p_b) == []
        assert error_of(rename, q / "f", p / "f", WHITEOUT) == errno.EINVAL


@bounded
def case_rename_exchange(a, b):
    """RENAME_EXCHANGE swaps a file and a directory, with the parents' link counts."""
    for p, q, p_b, q_b in placements(a, b):
        (p / "x").write_bytes(b"file")
        assert error_of(rename, p / "x", q / "y", EXCHANGE) == errno.ENOENT
        (q / "y/inner").mkdir(parents=True)
        before = (p_b / "x").stat().st_ino, (q_b / "y").stat().st_ino
        rename(p / "x", q / "y", EXCHANGE)
        for x, y in ((p / "x", q / "y"), (p_b / "x", q_b / "y")):
            assert (y.stat().st_ino, x.stat().st_ino) == before
            assert y.read_bytes() == b"file" and os.listdir(x) == ["inner"]
            assert (x.parent.stat().st_nlink, y.parent.stat().st_nlink) == (3, 2)
        assert error_of(rename, p / "x", p / "x/inner", EXCHANGE) == errno.EINVAL


@bounded
def case_exchange_is_never_seen_half_done(a, b):
    """While A keeps swapping two files, B always finds both names."""
    for p, q, p_b, q_b in placements(a, b):
        (p / "f").write_bytes(b"1")
        (q / "f").write_bytes(b"2")
        done = Event()

        def swap():
            for _ in range(40):
                rename(p / "f", q / "f", EXCHANGE)
            done.set()

        def look():
            while not done.is_set():
                for side in (p_b, q_b):
                    assert (side / "f").read_bytes() in (b"1", b"2")
                    assert os.listdir(side) == ["f"]
        together(swap, look)


@bounded
def case_links_share_one_file(a, b):
    """Names in two shards share data and a link count, and either may go first."""
    for p, q, p_b, q_b in placements(a, b):
        (p / "f").write_bytes(b"one")
        assert (p_b / "f").stat().st_nlink == 1
        os.link(p / "f", q / "g")
        assert (p_b / "f").stat().st_nlink == 2 and (p_b / "f").samefile(q_b / "g")
        os.rename(p / "f", q / "g")  # two names of one file: POSIX keeps both
        (q_b / "g").write_bytes(b"two!")
        assert (p / "f").read_bytes() == b"two!"
        (p_b / "f").unlink()
        p_b.rmdir()
        assert (q / "g").stat().st_nlink == 1 and (q / "g").read_bytes() == b"two!"


def race(a, b, rounds, attempt):
    """Four processes on two mounts try each round at once; gives each round's sorted errnos."""
    start = Barrier(4)

    def racer(side, number):
        return [(start.wait(), error_of(attempt, side, i, number))[1] for i in range(rounds)]
    racers = (lambda s=side, n=n: racer(s, n) for n, side in enumerate((a, b, a, b)))
    return [sorted(errors) for errors in zip(*together(*racers))]


@bounded
def case_racing_makers_have_one_winner(a, b):
    """Every way to take a name exclusively, as lock files do, has exactly one winner."""
    def by_rename(path, number):
        (path.parent / f"own{number}").touch()
        rename(path.parent / f"own{number}", path, NOREPLACE)

    (a / "source").touch()
    ways = {"mkdir": lambda path, _: path.mkdir(),
            "excl": lambda path, _: os.close(create(path, os.O_EXCL)),
            "symlink": lambda path, _: path.symlink_to("x"),
            "link": lambda path, _: os.link(path.parent / "source", path),
            "rename": by_rename}
    for way, take in ways.items():
        for errors in race(a, b, 15, lambda side, i, n: take(side / f"{way}{i}", n)):
            assert errors == [0] + [errno.EEXIST] * 3, (way, errors)
    for errors in race(a, b, 15, lambda side, i, _: (side.parent / f"{a.name}.{i}").mkdir()):
        assert errors == [0] + [errno.EEXIST] * 3, ("at a shard's border", errors)


@bounded
def case_racing_takers_have_one_winner(a, b):
    """Of those who unlink one name, or rename it away as queue workers do, one succeeds."""
    for p, q, p_b, _ in placements(a, b):
        ways = {"unlink": lambda path, _: path.unlink(),
                "rename": lambda path, n: path.rename(path.parents[1] / q.name / f"{path.name}.{n}")}
        for way, take in ways.items():
            for i in range(15):
                (p / str(i)).touch()
            for errors in race(p, p_b, 15, lambda side, i, n: take(side / str(i), n)):
                assert errors == [0] + [errno.ENOENT] * 3, (way, errors)
        assert len(os.listdir(q)) == 15


@bounded
def case_racing_creators_share_one_file(a, b):
    """Without O_EXCL, all who create one name at once open the same file."""
    def append(side, i, number):
        fd = create(side / str(i), os.O_APPEND)
        os.write(fd, b"%d" % number)
        os.close(fd)
    assert race(a, b, 30, append) == [[0] * 4] * 30
    for i in range(30):
        assert sorted((a / str(i)).read_bytes()) == sorted(b"0123"), i


@bounded
def case_create_survives_a_rival_unlinking(a, b):
    """O_CREAT succeeds however often the other mount removes the name, and never says ESTALE."""
    def churn(side):
        for _ in range(100):
            os.close(create(side / "f", os.O_TRUNC))
            assert error_of(os.stat, side / "f") in (0, errno.ENOENT)
            assert error_of(os.chmod, side / "f", 0o600) in (0, errno.ENOENT)
            assert error_of(os.unlink, side / "f") in (0, errno.ENOENT)
    together(*(lambda side=side: churn(side) for side in (a, b, a, b)))


@bounded
def case_rmdir_races_with_create(a, b):
    """Either the directory goes or the file is made in it, never both."""
    for i in range(20):
        name = f"{a.name}.{i}"
        (a.parent / name).mkdir()
        errors = together(lambda: error_of(os.rmdir, a.parent / name),
                          lambda: error_of(create, b.parent / name / "f"))
        assert errors in ([0, errno.ENOENT], [errno.ENOTEMPTY, 0]), errors


@bounded
def case_racing_renames_make_no_loop(a, b):
    """Two directories moved into each other at once: one move fails, and both stay reachable."""
    for p, q, p_b, q_b in placements(a, b):
        for i in range(15):
            x, y = f"x{i}", f"y{i}"
            (p / x).mkdir()
            (q / y).mkdir()
            errors = together(lambda: error_of(os.rename, p / x, q / y / x),
                              lambda: error_of(os.rename, q_b / y, p_b / x / y))
            assert sorted(errors) in ([0, errno.ENOENT], [0, errno.EINVAL]), errors
            assert (p / x / y).is_dir() != (q / y / x).is_dir()


@bounded
def case_shuffled_directories_all_stay_reachable(a, b):
    """Both mounts move open directories into one another at random, and none is cut off."""
    *_, (p, q, p_b, q_b) = placements(a, b)
    for i in range(6):
        ((p, q)[i % 2] / str(i)).mkdir()

    def shuffle(tops, seed):
        rng = random.Random(seed)
        for _ in range(60):
            paths = [Path(path) for top in tops for path, _, _ in os.walk(top)]
            moved, into = rng.choice(paths), rng.choice(paths)
            if moved not in tops:
                error = error_of(os.rename, moved, into / moved.name)
                assert error in (0, errno.ENOENT, errno.EINVAL), errno.errorcode[error]
    together(lambda: shuffle((p, q), 1), lambda: shuffle((p_b, q_b), 2))
    for tops in ((p, q), (p_b, q_b)):
        assert sorted(path.name for top in tops for path in top.rglob("*")) == list("012345")


@bounded
def case_names_change_at_once(a, b):
    """B has just looked, and still its very next call sees what A did."""
    for p, q, p_b, q_b in placements(a, b):
        for _ in range(5):
            assert not (p_b / "d").exists()
            (p / "d").mkdir()
            (p / "d/f").touch()
            assert (p_b / "d/f").exists() and not (q_b / "e").exists()
            os.rename(p / "d", q / "e")
            assert not (p_b / "d/f").exists() and (q_b / "e/f").exists()
            assert (q_b / "e/..").samefile(q_b)
            (q / "e/f").unlink()
            assert os.listdir(q_b / "e") == []
            (q / "e").rmdir()
            (q / "e").symlink_to("first")
            assert os.readlink(q_b / "e") == "first"
            (q / "e").unlink()
            (q / "e").symlink_to("second")
            assert os.readlink(q_b / "e") == "second"
            (q / "e").unlink()
            assert not os.path.lexists(q_b / "e")


@bounded
def case_working_directory_moved_or_removed(a, b):
    """A process keeps its working directory when it is moved, and finds it empty once removed."""
    for n, side in enumerate((a, b)):
        (a / f"d{n}").mkdir()
        os.chdir(a / f"d{n}")
        os.rename(side / f"d{n}", side / f"e{n}")
        Path("f").touch()
        (side / f"e{n}/f").unlink()
        (side / f"e{n}").rmdir()
        assert os.stat(".").st_nlink == 0
        assert os.listdir(".") == []
        for call in (create, os.mkdir, os.stat):
            assert error_of(call, "new") == errno.ENOENT, call
        os.chdir("..")
        assert Path(".").samefile(a)


@bounded
def case_names_are_bytes_up_to_the_limit(a, b):
    """Any bytes but / and NUL make a name, never folded or normalised; 256 are too many."""
    names = [b"\xff\xfe", b"caf\xc3\xa9", b"cafe\xcc\x81", b"a", b"A", b" ", b"\n", b"...", b"a\\b",
             b"\x01", b"x" * 255, b"\xff" * 255]
    ours, theirs = os.fsencode(a) + b"/", os.fsencode(b) + b"/"
    for name in names:
        os.symlink(name, ours + name)
    assert sorted(os.listdir(theirs)) == sorted(names)
    assert [os.readlink(theirs + name) for name in names] == names
    long = a / ("x" * 256)
    for call in (create, os.mkdir, os.stat, os.unlink, os.mkfifo,
                 lambda path: os.rename(a / "a", path), lambda path: os.symlink("a", path)):
        assert error_of(call, long) == errno.ENAMETOOLONG, call
    assert os.pathconf(a, "PC_NAME_MAX") == 255
    os.symlink("t" * 4095, a / "far")
    assert os.readlink(b / "far") == "t" * 4095 and (b / "far").lstat().st_size == 4095
    assert error_of(os.symlink, "t" * 4096, a / "too far") == errno.ENAMETOOLONG


@bounded
def case_sticky_directory(a, b):
    """In a directory made sticky on A, a user on B removes and replaces only their own."""
    a.chmod(0o777)
    (a / "roots").touch()
    as_user(b, lambda: Path("own").touch())
    a.chmod(0o1777)

    def attempts():
        assert error_of(os.unlink, "roots") == errno.EPERM
        assert error_of(os.rename, "roots", "taken") == errno.EPERM
        assert error_of(os.rename, "own", "roots") == errno.EPERM
        os.unlink("own")
    as_user(b, attempts)


@bounded
def case_listing_under_change(a, b):
    """Entries that stay are listed exactly once, while the other mount makes and removes others."""
    stable, done = sorted(f"stable{i}" for i in range(700)), Event()
    for name in stable:
        os.mknod(a / name)

    def churn():
        for i in range(100):
            os.mknod(b / f"new{i}")
            if i >= 10:
                os.unlink(b / f"new{i - 10}")
        done.set()
    _, result = spawn(churn)
    while not done.is_set():
        listed = os.listdir(a)
        assert len(listed) == len(set(listed))
        assert sorted(name for name in listed if name.startswith("stable")) == stable
    result()
    assert len(os.listdir(a)) == 710


def read_entries(fd):
    """One getdents64, as (name, inode, type, offset of the next)."""
    buffer, at, entries = ctypes.create_string_buffer(1024), 0, []
    filled = libc("getdents64", fd, buffer, len(buffer))
    while at < filled:
        inode, offset, length, kind = struct.unpack_from("QqHB", buffer, at)
        entries.append((buffer.raw[at + 19:].partition(b"\0")[0].decode(), inode, kind, offset))
        at += length
    return entries


@bounded
def case_seekdir_and_rewinddir(a, b):
    """A position outlives the entries before it, and a rewind sees what has changed."""
    def rest_from(offset):
        os.lseek(fd, offset, os.SEEK_SET)
        return [entry for entries in iter(lambda: read_entries(fd), []) for entry in entries]

    for i in range(600):
        (os.mknod, os.mkdir, os.mkfifo)[i % 3](a / str(i))
    fd = os.open(b, os.O_RDONLY | os.O_DIRECTORY)
    entries = rest_from(0)
    assert len(entries) == 602
    for name, inode, kind, _ in entries:
        st = os.lstat(name, dir_fd=fd)
        assert (inode, kind) == (st.st_ino, st.st_mode >> 12), name
    for at in (550, 0, 300, 1, 601):
        assert rest_from(entries[at][3]) == entries[at + 1:], at
    for name, _, kind, _ in entries[290:301]:
        (os.rmdir if kind == stat.S_IFDIR >> 12 else os.unlink)(a / name)
    assert rest_from(entries[300][3]) == entries[301:]
    os.mknod(a / "late")
    assert {entry[0] for entry in rest_from(0)} == {".", "..", *os.listdir(a)}


if __name__ == "__main__":
    sys.exit(main(globals()))
