"""The work that scaling.py puts on a mount. Each function is meant for a process of its own."""

import os
import random
import time
import zlib
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from bounded import Failed

MIB = 1 << 20
PAGE = 4096
NEW_FILE = os.O_WRONLY | os.O_CREAT | os.O_EXCL


def file_name(number: int) -> str:
    """Scattered, so that new names do not simply follow the old ones in a sorted store."""
    return f"{zlib.crc32(str(number).encode()):08x}-{number}"


def _create(directory: int, numbers: Iterable[int]) -> None:
    for number in numbers:
        os.close(os.open(file_name(number), NEW_FILE, 0o644, dir_fd=directory))


def fill(files: Mapping[Path, range]) -> None:
    for path, numbers in files.items():
        path.mkdir(parents=True, exist_ok=True)
        directory = os.open(path, os.O_RDONLY)
        _create(directory, numbers)
        os.fsync(directory)
        os.close(directory)


def time_lookups(files: Mapping[Path, Sequence[int]]) -> float:
    """Mean seconds for the last step of a path."""
    seconds = 0.0
    for path, numbers in files.items():
        directory = os.open(path, os.O_PATH)
        start = time.perf_counter()
        for number in numbers:
            os.stat(file_name(number), dir_fd=directory)
        seconds += time.perf_counter() - start
        os.close(directory)
    return seconds / sum(map(len, files.values()))


def time_creates(files: Mapping[Path, Sequence[int]]) -> float:
    """Mean seconds, with the sync that makes them pay for what was queued. Removes them again."""
    seconds = 0.0
    for path, numbers in files.items():
        directory = os.open(path, os.O_RDONLY)
        start = time.perf_counter()
        _create(directory, numbers)
        os.fsync(directory)
        seconds += time.perf_counter() - start
        os.close(directory)
    for path, numbers in files.items():
        for number in numbers:
            (path / file_name(number)).unlink()
    return seconds / sum(map(len, files.values()))


def write_file(copies: Sequence[Path], mebibytes: int) -> None:
    for path in copies:
        rng = random.Random(1)
        with open(path, "wb") as file:
            for _ in range(mebibytes):
                file.write(rng.randbytes(MIB))
            file.flush()
            os.fsync(file.fileno())


def overwrite(copies: Sequence[Path], count: int) -> None:
    for path in copies:
        rng = random.Random(2)
        pages = path.stat().st_size // PAGE
        descriptor = os.open(path, os.O_WRONLY)
        for _ in range(count):
            os.pwrite(descriptor, rng.randbytes(PAGE), rng.randrange(pages) * PAGE)
        os.fsync(descriptor)
        os.close(descriptor)


def time_read(path: Path) -> float:
    buffer = bytearray(MIB)
    start = time.perf_counter()
    with open(path, "rb", buffering=0) as file:
        while file.readinto(buffer):
            pass
    return time.perf_counter() - start


def compare(path: Path, model: Path) -> None:
    with open(path, "rb") as file, open(model, "rb") as wanted:
        while (chunk := file.read(MIB)) == wanted.read(MIB):
            if not chunk:
                return
        raise Failed(f"{path} is not what was written, before byte {wanted.tell()}")
