"""File contents: appends, holes, mappings and copies, from two mounts."""
import ctypes
import errno
import fcntl
import mmap
import os
import platform
import shutil
import struct
import subprocess
import sys
import threading

from support import (
    GIB, KIB, MIB, blob, bounded, create, error_of, libc, main, run, soon, together,
)

KEEP_SIZE, PUNCH_HOLE, COLLAPSE_RANGE, ZERO_RANGE = 1, 2, 8, 16
IO_SETUP, IO_SUBMIT, IO_GETEVENTS = (206, 209, 208) if platform.machine() == "x86_64" else (0, 2, 4)


def fallocate(fd, mode, offset, length):
    libc("fallocate", fd, mode, ctypes.c_long(offset), ctypes.c_long(length))


def aio_write(fd, page, flags):
    """Writes a page at offset 0 through Linux AIO, and waits until that completes."""
    context, event, one = ctypes.c_ulong(0), ctypes.create_string_buffer(32), ctypes.c_long(1)
    address = ctypes.addressof(ctypes.c_char.from_buffer(page))
    fields = struct.pack("QIIHhIQQqQII", 0, 0, flags, 1, 0, fd, address, len(page), 0, 0, 0, 0)
    request = ctypes.create_string_buffer(fields)
    libc("syscall", IO_SETUP, one, ctypes.byref(context))
    libc("syscall", IO_SUBMIT, context, one, (ctypes.c_void_p * 1)(ctypes.addressof(request)))
    libc("syscall", IO_GETEVENTS, context, one, one, event, None)
    assert struct.unpack("QQqq", event.raw)[2] == len(page)


def data_ranges(fd):
    ranges, at = [], 0
    while error_of(os.lseek, fd, at, os.SEEK_DATA) != errno.ENXIO:
        start = os.lseek(fd, at, os.SEEK_DATA)
        at = os.lseek(fd, start, os.SEEK_HOLE)
        ranges.append((start, at))
    return ranges


@bounded
def case_appends_are_whole_and_all_there(a, b):
    """Records of many processes on two mounts are never torn, lost or out of their order."""
    count, sizes = 40, (1, 100, 4090, 9000, 70_000)

    def record(writer, i):
        return b"%d %d " % (writer, i) + bytes([97 + writer]) * sizes[i % len(sizes)] + b"\n"

    def append(side, writer):
        fd = create(side / "log", os.O_APPEND)
        for i in range(count):
            assert os.write(fd, record(writer, i)) == len(record(writer, i))
            if writer // 2 == 1:
                os.close(fd)
                fd = create(side / "log", os.O_APPEND)
            elif writer // 2 == 2:
                os.fsync(fd)
        os.close(fd)
    together(*(lambda n=n: append((a, b)[n % 2], n) for n in range(6)))
    for side in (a, b):
        lines = (side / "log").read_bytes().splitlines(keepends=True)
        assert len(lines) == 6 * count, len(lines)
        for writer in range(6):
            own = [line for line in lines if line.startswith(b"%d " % writer)]
            assert own == [record(writer, i) for i in range(count)], writer


@bounded
def case_synced_write_is_stored_however_it_is_asked_for(a, b):
    """The other mount sees an overwrite only once it is stored."""
    def plain_write(fd, page, flags):
        fcntl.fcntl(fd, fcntl.F_SETFL, fcntl.fcntl(fd, fcntl.F_GETFL) & ~os.O_APPEND)
        os.pwritev(fd, [page], 0, flags)

    (a / "f").write_bytes(bytes(MIB))
    page, stamp = mmap.mmap(-1, 4096), 0
    for write, path_flag in ((aio_write, os.O_DIRECT), (aio_write, 0), (plain_write, os.O_DIRECT),
                             (plain_write, os.O_APPEND), (plain_write, 0)):
        for open_flag, call_flag in ((os.O_DSYNC, 0), (os.O_SYNC, 0), (0, os.RWF_DSYNC), (0, os.RWF_SYNC)):
            stamp += 1
            page[:] = bytes([stamp]) * len(page)
            fd = create(a / "f", path_flag | open_flag)
            write(fd, page, call_flag)
            assert (b / "f").read_bytes()[0] == stamp, (write.__name__, path_flag, open_flag, call_flag)
            os.close(fd)


def write_unaligned(fd, record):
    buffer = mmap.mmap(-1, len(record) + 1)
    buffer[1:] = record
    return os.write(fd, memoryview(buffer)[1:])


def write_scattered(fd, record):
    return os.writev(fd, [record[at:at + 100] for at in range(0, len(record), 100)])


# Each makes the kernel send one call as several requests. The last is for O_APPEND set by fcntl.
CUT_APPENDS = ((write_unaligned, MIB, os.O_APPEND), (write_scattered, 100_000, os.O_APPEND), (os.write, 9000, 0))


def open_to_append(path, flags):
    fd = create(path, flags)
    fcntl.fcntl(fd, fcntl.F_SETFL, os.O_APPEND)
    return fd


@bounded
def case_cut_append_stays_whole_where_a_block_ends(a, b):
    """All but its last byte would fit in a block of 4 MiB, and the other mount appends after that."""
    for write, size, flags in CUT_APPENDS:
        name, record = write.__name__, b"r" * size
        theirs, ours = create(b / name, os.O_APPEND), open_to_append(a / name, flags)
        for left in range(4 * MIB - size + 1, 0, -512 * KIB):
            os.write(ours, bytes(min(left, 512 * KIB)))
        assert write(ours, record) == size
        assert soon(lambda theirs=theirs: os.fstat(theirs).st_size > 0)
        os.write(theirs, b"!")
        os.close(theirs)
        os.close(ours)
        assert record in (b / name).read_bytes(), name


@bounded
def case_cut_appends_stay_whole_while_the_file_is_watched(a, b):
    """A stat sends a mount's appends on their way, at any point of a call."""
    def append(path, letter, write, size, flags):
        fd, done = open_to_append(path, flags), threading.Event()

        def watch():
            while not done.is_set():
                os.fstat(fd)
        watcher = threading.Thread(target=watch, daemon=True)
        watcher.start()
        assert all(write(fd, letter * (size - 1) + b"\n") == size for _ in range(count))
        done.set()
        watcher.join()
        os.close(fd)

    count = 20
    for way in CUT_APPENDS:
        name, size = way[0].__name__, way[1]
        together(lambda name=name, way=way: append(a / name, b"a", *way),
                 lambda name=name, way=way: append(b / name, b"b", *way))
        lines = (a / name).read_bytes().splitlines()
        whole = [lines.count(letter * (size - 1)) for letter in (b"a", b"b")]
        assert whole == [count, count] and len(lines) == 2 * count, (name, whole)


@bounded
def case_append_however_it_is_asked_for(a, b):
    """O_APPEND set by fcntl appends too, and one taken away again writes in place."""
    ours, theirs = create(a / "f"), create(b / "f", os.O_APPEND)
    fcntl.fcntl(ours, fcntl.F_SETFL, os.O_APPEND)
    want = b""
    for i in range(6):
        fd, record = (ours, theirs)[i % 2], bytes([65 + i]) * 1500
        os.write(fd, record)
        os.fsync(fd)
        want += record
    fcntl.fcntl(theirs, fcntl.F_SETFL, 0)
    os.pwrite(theirs, b"!", 0)
    os.fsync(theirs)
    for side in (a, b):
        assert (side / "f").read_bytes() == b"!" + want[1:]


@bounded
def case_appender_reads_maps_and_follows_truncation(a, b):
    """A file open to append can be read and mapped, and restarts at 0 once its log is rotated."""
    fd = create(a / "log", os.O_APPEND)
    os.write(fd, b"x" * 5000)
    assert os.lseek(fd, 0, os.SEEK_CUR) == 5000 and os.pread(fd, MIB, 0) == b"x" * 5000
    with mmap.mmap(fd, 0, prot=mmap.PROT_READ) as view:
        assert view[:] == b"x" * 5000
    os.fsync(fd)
    os.truncate(b / "log", 0)
    os.write(fd, b"fresh")
    os.close(fd)
    assert (a / "log").read_bytes() == (b / "log").read_bytes() == b"fresh"


@bounded
def case_writers_of_one_page_keep_each_others_bytes(a, b):
    """Two mounts write alternate records of one file, far smaller than a page."""
    def write(side, first):
        fd = create(side / "f")
        for i in range(first, 400, 2):
            os.pwrite(fd, b"%09d\n" % i, 10 * i)
            if i % 50 < 2:
                os.fsync(fd)
                os.pread(fd, 4000, 0)
        os.close(fd)
    together(lambda: write(a, 0), lambda: write(b, 1))
    for side in (a, b):
        assert (side / "f").read_bytes() == b"".join(b"%09d\n" % i for i in range(400))


@bounded
def case_open_reader_and_mapping_see_an_overwrite(a, b):
    """A synced overwrite reaches B's reader and mapping, though size and mtime stay the same."""
    size, writer = 300 * KIB, create(a / "f")
    os.write(writer, blob(size))
    os.fsync(writer)
    reader = os.open(b / "f", os.O_RDONLY)
    view = mmap.mmap(reader, size, prot=mmap.PROT_READ)
    looks = (lambda: os.pread(reader, MIB, 0), lambda: view[:])
    for seed in range(1, 5):
        assert view[:] == blob(size, seed - 1)
        os.pwrite(writer, blob(size, seed), 0)
        os.utime(writer, (1, 1))
        os.fsync(writer)
        assert soon(lambda: looks[seed % 2]() == blob(size, seed)), seed
        assert soon(lambda: view[:] == blob(size, seed)), seed
    os.ftruncate(writer, 10)
    assert os.fstat(reader).st_size == 10 and len(os.pread(reader, MIB, 0)) == 10


@bounded
def case_mapped_writes_are_stored(a, b):
    """Writes through a mapping arrive after msync, and after munmap of a closed file."""
    data, fd = blob(5 * MIB + 123), create(a / "f")
    os.ftruncate(fd, len(data))
    os.utime(fd, (1, 1))
    view = mmap.mmap(fd, len(data))
    os.close(fd)
    view[:] = data
    view.flush()
    assert (b / "f").read_bytes() == data and (b / "f").stat().st_mtime > 1
    view[-4:] = b"last"
    view.close()
    assert soon(lambda: (b / "f").read_bytes() == data[:-4] + b"last")


@bounded
def case_punch_and_zero(a, b):
    """Punched and zeroed ranges read as zeros, whether the bytes were synced or not."""
    for synced in (False, True):
        name, want = f"f{synced}", bytearray(blob(5 * MIB))
        fd = create(a / name)
        os.write(fd, want)
        if synced:
            os.fsync(fd)
            assert (b / name).read_bytes() == want
        for mode, offset, length in ((PUNCH_HOLE | KEEP_SIZE, 4 * MIB - 5001, 70_003),
                                     (PUNCH_HOLE | KEEP_SIZE, 5 * MIB - 7, MIB),
                                     (ZERO_RANGE | KEEP_SIZE, 3, 5),
                                     (ZERO_RANGE, 5 * MIB - 100, 300)):
            fallocate(fd, mode, offset, length)
            end = min(offset + length, len(want)) if mode & KEEP_SIZE else offset + length
            want[offset:end] = bytes(end - offset)
            assert os.pread(fd, 6 * MIB, 0) == want, (mode, offset)
        fallocate(fd, KEEP_SIZE, 0, 6 * MIB)
        assert error_of(fallocate, fd, COLLAPSE_RANGE, 0, 4096) == errno.EOPNOTSUPP
        os.close(fd)
        assert (b / name).read_bytes() == want


@bounded
def case_holes_are_exact(a, b):
    """SEEK_DATA, SEEK_HOLE and st_blocks tell just what is stored, synced or not."""
    ranges, fd = [(4096, 8192), (4 * MIB - 4096, 4 * MIB + 64 * KIB), (GIB, GIB + 10)], create(a / "f")
    for start, end in ranges:
        os.pwrite(fd, b"x" * (end - start), start)
    assert 0 < os.fstat(fd).st_blocks * 512 < MIB
    assert data_ranges(fd) == ranges
    os.ftruncate(fd, 2 * GIB)
    other = os.open(b / "f", os.O_RDONLY)
    assert data_ranges(other) == ranges
    fallocate(fd, PUNCH_HOLE | KEEP_SIZE, 0, GIB)
    assert data_ranges(other) == ranges[2:] and os.fstat(other).st_blocks <= 8


@bounded
def case_many_fragments(a, b):
    """A file of thousands of scattered pieces reads back whole, and truncates to nothing."""
    fd, want = create(a / "f"), bytearray(6000 * 100)
    for at in reversed(range(0, len(want), 100)):
        want[at + 90:at + 100] = blob(10, at)
        os.pwrite(fd, blob(10, at), at + 90)
    os.close(fd)
    assert (b / "f").read_bytes() == want
    os.truncate(b / "f", 0)
    assert (a / "f").stat().st_blocks == 0


@bounded
def case_huge_offsets(a, b):
    """Bytes far past 32 bits land where they should, up to the largest size."""
    largest, fd = (1 << 63) - 1, create(a / "f")
    offsets = ((1 << 31) - 2, (1 << 32) - 2, 1 << 44, 1 << 62)
    for at in offsets:
        os.pwrite(fd, b"mark", at)
    os.fsync(fd)
    other = os.open(b / "f", os.O_RDONLY)
    assert os.fstat(other).st_size == offsets[-1] + 4
    assert [os.pread(other, 6, at - 2) for at in offsets] == [b"\0\0mark"] * len(offsets)
    os.ftruncate(fd, largest)
    assert os.fstat(other).st_size == largest
    assert error_of(os.write, create(a / "f", os.O_APPEND), b"x") == errno.EFBIG
    os.ftruncate(fd, 1)
    assert (b / "f").read_bytes() == b"\0"


@bounded
def case_kernel_copies(a, b):
    """copy_file_range and sendfile copy what is not yet synced, at any offsets."""
    data, source = blob(5 * MIB), create(a / "source")
    os.write(source, data)
    ways = {"range": lambda fd, at: os.copy_file_range(source, fd, 2 * MIB, at),
            "sendfile": lambda fd, at: os.sendfile(fd, source, at, 2 * MIB)}
    for name, copy in ways.items():
        fd, at = create(a / name), 1001
        os.write(fd, b"head")
        while copied := copy(fd, at):
            at += copied
        os.close(fd)
        assert (b / name).read_bytes() == b"head" + data[1001:], name
    assert os.copy_file_range(source, source, 100, 0, 200) == 100
    assert os.pread(source, 300, 0) == data[:200] + data[:100]


@bounded
def case_kernel_copies_see_the_other_mounts_growth(a, b):
    """A copy that never calls stat still gets all that A wrote before B opened the file."""
    ways = {"range": lambda source, fd: os.copy_file_range(source, fd, MIB),
            "sendfile": lambda source, fd: os.sendfile(fd, source, None, MIB)}
    for name, copy in ways.items():
        for size in (10, 100 * KIB):
            (a / "source").write_bytes(blob(size))
            source, fd = os.open(b / "source", os.O_RDONLY), create(b / name, os.O_TRUNC)
            while copy(source, fd):
                pass
            os.close(source)
            os.close(fd)
            assert (a / name).read_bytes() == blob(size), (name, size)


@bounded
def case_running_program_is_replaced(a, b):
    """A program keeps running on B when A replaces it, and the next start gets the new one."""
    shutil.copy(shutil.which("cat"), a / "program")
    running = subprocess.Popen([b / "program"], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    assert error_of(os.open, b / "program", os.O_WRONLY) == errno.ETXTBSY
    shutil.copy(shutil.which("echo"), a / "new")
    os.rename(a / "new", a / "program")
    assert run(b / "program", "new") == "new"
    assert running.communicate(b"old")[0] == b"old" and running.returncode == 0
    for word in ("one", "two"):
        (a / "program").write_text(f"#!/bin/sh\necho {word}\n")
        assert run(b / "program") == word


if __name__ == "__main__":
    sys.exit(main(globals()))
