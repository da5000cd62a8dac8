"""Owners, modes, times, extended attributes and special files, from two mounts."""
import errno
import os
import socket
import stat
import struct
import subprocess
import sys
from pathlib import Path

from support import KIB, as_user, blob, bounded, create, error_of, main, placements, run


@bounded
def case_attributes_change_at_once(a, b):
    """B has just looked, by name and through an open file, and still sees each change next."""
    (a / "f").touch()
    (a / "d").mkdir()
    for name in ("f", "d"):
        fd = os.open(b / name, os.O_RDONLY)
        for i, look in enumerate([(b / name).stat, lambda: os.fstat(fd)] * 3, 1):
            look()
            os.chmod(a / name, 0o700 + i)
            assert stat.S_IMODE(look().st_mode) == 0o700 + i
            os.chown(a / name, i, 4_000_000_000 + i)
            assert (look().st_uid, look().st_gid) == (i, 4_000_000_000 + i)
            os.utime(a / name, ns=(i, 2 * i))
            assert (look().st_atime_ns, look().st_mtime_ns) == (i, 2 * i)
            os.setxattr(a / name, "user.k", b"%d" % i)
            assert os.getxattr(fd, "user.k") == b"%d" % i
            os.removexattr(a / name, "user.k")
            assert os.listxattr(fd) == []
            assert look().st_ctime_ns == (a / name).stat().st_ctime_ns


@bounded
def case_permission_is_withdrawn_at_once(a, b):
    """A user on B is refused as soon as A has closed the file or the directory above it."""
    a.chmod(0o755)
    (a / "d").mkdir()
    (a / "d/f").touch()

    def expect(error):
        assert error_of(Path("d/f").read_bytes) == error
    for name in ("d", "d/f") * 3:
        as_user(b, lambda: expect(0))
        (a / name).chmod(0o700)
        as_user(b, lambda: expect(errno.EACCES))
        (a / name).chmod(0o755)


@bounded
def case_read_only_file_is_written_by_its_creator(a, b):
    """The mode is checked at open only, as cp and git rely on."""
    def write():
        fd = os.open("f", os.O_WRONLY | os.O_CREAT, 0o444)
        os.write(fd, b"data and more")
        os.fchmod(fd, 0)
        os.ftruncate(fd, 4)
        os.close(fd)
    a.chmod(0o777)
    as_user(a, write)
    assert (b / "f").read_bytes() == b"data"


@bounded
def case_changing_a_file_drops_its_privileges(a, b):
    """However a user changes a file's bytes, setuid and setgid go, even if only just set on A."""
    ways = {"write": lambda name: os.write(os.open(name, os.O_WRONLY), b"x"),
            "append": lambda name: os.write(os.open(name, os.O_WRONLY | os.O_APPEND), b"x"),
            "truncate": lambda name: os.truncate(name, 1),
            "o_trunc": lambda name: os.open(name, os.O_WRONLY | os.O_TRUNC),
            "fallocate": lambda name: os.posix_fallocate(os.open(name, os.O_WRONLY), 0, 99)}
    a.chmod(0o755)
    for name, change in ways.items():
        (a / name).write_bytes(b"program")
        (b / name).stat()
        (a / name).chmod(0o6777)
        as_user(b, lambda: change(name))
        for side in (a, b):
            assert stat.S_IMODE((side / name).stat().st_mode) == 0o777, name
    for flags, change, *args in ((0, os.write, b"x"), (os.O_APPEND, os.write, b"x"),
                                 (0, os.ftruncate, 1), (0, os.posix_fallocate, 0, 99)):
        fd = create(b / "write", flags)
        (a / "write").chmod(0o6777)
        as_user(b, lambda: change(fd, *args))
        assert stat.S_IMODE((a / "write").stat().st_mode) == 0o777, ("already open", change)
    (a / "write").chmod(0o6777)
    (b / "write").write_bytes(b"root keeps them")
    assert stat.S_IMODE((a / "write").stat().st_mode) == 0o6777
    os.chown(b / "write", 1, 1)
    assert stat.S_IMODE((a / "write").stat().st_mode) == 0o777


@bounded
def case_any_time_is_kept(a, b):
    """Nanoseconds survive, before 1970 and after 2038 too, on links as well."""
    (a / "f").touch()
    (a / "link").symlink_to("f")
    for when in (0, 1, -1, -1_500_000_000, -10**18 - 1, 2**31 * 10**9 + 999_999_999, 2**33 * 10**9):
        for name in ("f", "link"):
            os.utime(a / name, ns=(when, when + 7), follow_symlinks=False)
            for side in (a, b):
                st = (side / name).lstat()
                assert (st.st_atime_ns, st.st_mtime_ns) == (when, when + 7), (name, when, st)


@bounded
def case_changes_move_the_times(a, b):
    """What make and backup tools go by: mtime and ctime move with each change, and only then."""
    def moves(path, change):
        os.utime(path, (1, 1))
        before = path.stat()
        change()
        after = path.stat()
        assert after.st_ctime_ns > before.st_ctime_ns
        return after.st_mtime > 1

    for p, q, p_b, q_b in placements(a, b):
        assert moves(p_b, (p / "f").touch)
        assert moves(p_b / "f", lambda: (p / "f").write_bytes(b""))
        assert moves(p_b / "f", lambda: (p / "f").write_bytes(b"x"))
        assert moves(p_b / "f", lambda: os.ftruncate(create(p / "f"), 1))
        assert not moves(p_b / "f", lambda: (p / "f").chmod(0o600))
        assert not moves(p_b / "f", lambda: os.link(p / "f", q / "g"))
        assert moves(q_b, lambda: os.rename(p / "f", q / "f"))
        assert moves(q_b, (q / "g").unlink)
    fd = create(a / "steady")
    os.write(fd, b"x")
    written = os.fstat(fd)
    os.close(fd)
    for side in (a, b):
        st = (side / "steady").stat()
        assert (st.st_mtime_ns, st.st_ctime_ns) == (written.st_mtime_ns, written.st_ctime_ns)


@bounded
def case_xattr_limits_and_errors(a, b):
    """Extended attributes hold any bytes up to the limits, and fail with the usual errno."""
    f = a / "f"
    f.touch()
    values = {"user.empty": b"", "user.largest": blob(64 * KIB), "user." + "n" * 250: b"\0",
              "trusted.t": b"t", "security.s": b"s"}
    for name, value in values.items():
        os.setxattr(f, name, value, os.XATTR_CREATE)
    assert {name: os.getxattr(b / "f", name) for name in os.listxattr(b / "f")} == values
    for error, call, *args in ((errno.EEXIST, os.setxattr, "user.empty", b"", os.XATTR_CREATE),
                               (errno.ENODATA, os.setxattr, "user.no", b"", os.XATTR_REPLACE),
                               (errno.ENODATA, os.getxattr, "user.no"),
                               (errno.ENODATA, os.removexattr, "user.no"),
                               (errno.E2BIG, os.setxattr, "user.big", bytes(64 * KIB + 1)),
                               (errno.ERANGE, os.setxattr, "user." + "n" * 251, b""),
                               (errno.EINVAL, os.setxattr, "user.", b""),
                               (errno.ENOTSUP, os.setxattr, "unknown.k", b"")):
        assert error_of(call, f, *args) == error, (call, args[0])
    a.chmod(0o755)

    def list_as_user():
        assert "trusted.t" not in os.listxattr("f")
    as_user(b, list_as_user)
    errors = [error_of(os.setxattr, f, f"user.{i:0250}", b"") for i in range(260)]
    assert set(errors) == {0, errno.ENOSPC}
    assert len(os.listxattr(b / "f")) == len(values) + errors.count(0)


@bounded
def case_acls_are_refused(a, b):
    """An ACL that nothing would enforce is refused, and tools that copy ACLs carry on."""
    entries = ((1, 6, -1), (2, 6, 4001), (4, 4, -1), (0x10, 6, -1), (0x20, 4, -1))
    acl = struct.pack("I", 2) + b"".join(struct.pack("HHi", *entry) for entry in entries)
    for name in ("system.posix_acl_access", "system.posix_acl_default"):
        assert error_of(os.setxattr, a, name, acl) == errno.ENOTSUP
    (a / "f").touch(0o640)
    refusal = subprocess.run(["setfacl", "-m", "u:4001:r", a / "f"], capture_output=True)
    assert refusal.returncode != 0
    run("cp", "-a", a / "f", a / "g")
    assert run("ls", "-l", b / "g").startswith("-rw-r----- ")


@bounded
def case_special_files(a, b):
    """FIFOs and sockets carry bytes, also once unlinked, and devices keep their numbers."""
    os.chdir(a)
    os.mkfifo("fifo")
    fifo = os.open("fifo", os.O_RDWR)
    server, client = socket.socket(socket.AF_UNIX), socket.socket(socket.AF_UNIX)
    server.bind("socket")
    server.listen()
    client.connect("socket")
    assert (b / "fifo").is_fifo() and (b / "socket").is_socket()
    (b / "fifo").unlink()
    os.write(fifo, b"piped")
    client.send(b"sent")
    assert os.read(fifo, 9) == b"piped" and server.accept()[0].recv(9) == b"sent"
    assert os.fstat(fifo).st_nlink == 0
    for kind, device in ((stat.S_IFCHR, os.makedev(1, 3)), (stat.S_IFBLK, os.makedev(4095, 1048575))):
        os.mknod(str(kind), kind | 0o600, device)
        st = (b / str(kind)).stat()
        assert (st.st_mode, st.st_rdev) == (kind | 0o600, device)


@bounded
def case_unlinked_file_keeps_its_attributes(a, b):
    """Every call on an open file still works after the other mount has replaced its name."""
    (a / "f").write_bytes(b"old")
    fd = os.open(b / "f", os.O_RDWR)
    (a / "new").write_bytes(b"new")
    os.rename(a / "new", a / "f")
    os.fchmod(fd, 0o600)
    os.ftruncate(fd, 2)
    os.setxattr(fd, "user.k", b"v")
    st = os.fstat(fd)
    assert (st.st_nlink, st.st_size, stat.S_IMODE(st.st_mode)) == (0, 2, 0o600)
    assert Path(f"/proc/self/fd/{fd}").read_bytes() == b"ol"
    assert (b / "f").read_bytes() == b"new" and os.listxattr(b / "f") == []


if __name__ == "__main__":
    sys.exit(main(globals()))
