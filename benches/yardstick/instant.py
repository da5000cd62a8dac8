#!/usr/bin/env python3
"""Takes snapshots while mounts are busy, and checks that each is one instant.

Usage: instant.py SNAPSHOTS MOUNT...

`rdfs` must be on the PATH, with RDFS_CONFIG naming the cluster of the mounts.
"""

import itertools
import multiprocessing
import random
import shutil
import sqlite3
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from multiprocessing.synchronize import Event
from pathlib import Path

# The root deals its subdirectories to the shards in turn.
PLACES = ["instant-a", "instant-b", "instant-c"]
TOKENS_PER_MOUNT = 4
ACCOUNTS = 50
BALANCE = 1000


class InconsistentError(Exception):
    """A snapshot shows a state that never was."""


def move_tokens(mount: Path, number: int) -> Iterator[None]:
    """Renames its files between shards."""
    places = dict.fromkeys(range(TOKENS_PER_MOUNT), PLACES[0])
    while True:
        token, place = random.randrange(TOKENS_PER_MOUNT), random.choice(PLACES)
        name = f"token-{number}-{token}"
        (mount / places[token] / name).rename(mount / place / name)
        places[token] = place
        yield


def write_sequence(mount: Path, number: int) -> Iterator[None]:
    """Writes numbered files to the shards in turn, each behind the program's back."""
    for step in itertools.count():
        place = mount / PLACES[step % len(PLACES)] / f"sequence-{number}"
        (place / str(step)).write_text(str(step))
        yield


def transfer(mount: Path, _number: int) -> Iterator[None]:
    """Moves money between accounts that lie on different pages."""
    database = sqlite3.connect(mount / PLACES[0] / "bank" / "db")
    while True:
        with database:
            for amount in (-7, 7):
                change = (amount, random.randrange(ACCOUNTS))
                database.execute("UPDATE account SET balance = balance + ? WHERE id = ?", change)
        yield


def keep_on(
    work: Callable[[Path, int], Iterator[None]], mount: Path, number: int, stop: Event
) -> None:
    for _ in work(mount, number):
        if stop.is_set():
            return


def prepare(mount: Path, writers: int) -> None:
    for place, number in itertools.product(PLACES, range(writers)):
        (mount / place / f"sequence-{number}").mkdir(parents=True)
    for number, token in itertools.product(range(writers), range(TOKENS_PER_MOUNT)):
        (mount / PLACES[0] / f"token-{number}-{token}").touch()
    (mount / PLACES[0] / "bank").mkdir()
    database = sqlite3.connect(mount / PLACES[0] / "bank" / "db")
    with database:
        database.execute("CREATE TABLE account (id INTEGER PRIMARY KEY, balance, padding)")
        rows = [(number, BALANCE) for number in range(ACCOUNTS)]
        database.executemany("INSERT INTO account VALUES (?, ?, zeroblob(2000))", rows)
    database.close()


def check(past: Path, writers: int) -> int:
    """Returns how many files the sequences have."""
    tokens = [path.name for place in PLACES for path in (past / place).glob("token-*")]
    if len(tokens) != writers * TOKENS_PER_MOUNT or len(set(tokens)) != len(tokens):
        raise InconsistentError(f"{past} has the tokens {sorted(tokens)}")
    files = 0
    for number in range(writers):
        directories = (past / place / f"sequence-{number}" for place in PLACES)
        steps = {int(path.name): path for each in directories for path in each.iterdir()}
        # The last may not have been closed yet.
        closed = sorted(steps)[-20:-1]
        is_written = all(steps[step].read_text() == str(step) for step in closed)
        if sorted(steps) != list(range(len(steps))) or not is_written:
            raise InconsistentError(f"sequence {number} in {past} has a gap")
        files += len(steps)
    # A journal can be rolled back only where it can be written.
    with tempfile.TemporaryDirectory() as copy:
        shutil.copytree(past / PLACES[0] / "bank", copy, dirs_exist_ok=True)
        database = sqlite3.connect(Path(copy) / "db")
        queries = ["PRAGMA integrity_check", "SELECT sum(balance) FROM account"]
        found = [database.execute(query).fetchone()[0] for query in queries]
        database.close()
    if found != ["ok", ACCOUNTS * BALANCE]:
        raise InconsistentError(f"the database in {past} gives {found}")
    return files


def run(count: int, mounts: list[Path]) -> str:
    prepare(mounts[0], len(mounts))
    stop = multiprocessing.Event()
    jobs = [(work, each) for work in (move_tokens, write_sequence) for each in enumerate(mounts)]
    workers = [
        multiprocessing.Process(target=keep_on, args=(work, mount, number, stop), daemon=True)
        for work, (number, mount) in [*jobs, (transfer, (0, mounts[0]))]
    ]
    for worker in workers:
        worker.start()
    names = [f"instant-{number}" for number in range(count)]
    for name in names:
        subprocess.run(["rdfs", "snapshot", "create", name], check=True, stdout=subprocess.DEVNULL)
    stop.set()
    for worker in workers:
        worker.join()
        if worker.exitcode != 0:
            raise InconsistentError("a call failed")
    sizes = [check(mounts[-1] / ".snapshots" / name, len(mounts)) for name in names]
    if sizes != sorted(sizes) or sizes[0] == sizes[-1]:
        raise InconsistentError(f"the sequences did not grow: {sizes}")
    return f"{count} snapshots are each one instant; the last has {sizes[-1]} files in sequences"


if __name__ == "__main__":
    print(run(int(sys.argv[1]), [Path(mount) for mount in sys.argv[2:]]))
