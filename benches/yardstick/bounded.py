"""Runs commands and functions under a time limit, since a call into a broken mount never returns.

Nothing here waits long for what it has killed: that may not die before its mount is taken down.
"""

import contextlib
import multiprocessing
import os
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
GRACE_SECONDS = 2
QUOTED_ERROR_CHARACTERS = 2000


class Failed(Exception):
    """Something that was measured broke, hung or gave a wrong result."""


def unwind_on_signals() -> None:
    for number in STOP_SIGNALS:
        signal.signal(number, signal.default_int_handler)


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Holds the stop signals back until the block ends."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _end(child: "subprocess.Popen[bytes]") -> None:
    """Asks first, so that a script's traps can undo what it has changed."""
    with uninterrupted(), contextlib.suppress(ProcessLookupError):
        os.killpg(child.pid, signal.SIGTERM)
        with contextlib.suppress(subprocess.TimeoutExpired):
            child.wait(GRACE_SECONDS)
        os.killpg(child.pid, signal.SIGKILL)


def command(*words: str | Path, seconds: float, env: Mapping[str, str] | None = None) -> str:
    """Returns the standard output."""
    shown = " ".join(map(str, words))
    # Files, because a daemon that inherits a pipe keeps it open.
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+", errors="replace") as errors:
        child = subprocess.Popen(words, stdin=subprocess.DEVNULL, stdout=out, stderr=errors,
                                 env={**os.environ, **(env or {})}, start_new_session=True)
        try:
            code = child.wait(seconds)
        except subprocess.TimeoutExpired:
            raise Failed(f"`{shown}` did not end within {seconds:.0f} s") from None
        finally:
            if child.poll() is None:
                _end(child)
        if code:
            errors.seek(0)
            raise Failed(f"`{shown}` exited with {code}: {errors.read()[-QUOTED_ERROR_CHARACTERS:].strip()}")
        out.seek(0)
        return out.read()


def _answer(job: Callable[[], object], parent: Connection) -> None:
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_DFL)
    try:
        parent.send(job())
    except (Failed, OSError) as error:
        parent.send(Failed(str(error)))


def together(jobs: Sequence[Callable[[], T]], seconds: float) -> list[T]:
    """Runs each job in a process of its own, and returns their results in order."""
    deadline = time.monotonic() + seconds
    context = multiprocessing.get_context("fork")
    children, pipes = [], []
    results: dict[Connection, T] = {}
    try:
        for job in jobs:
            ours, theirs = context.Pipe(duplex=False)
            child = context.Process(target=_answer, args=(job, theirs), daemon=True)
            child.start()
            theirs.close()
            children.append(child)
            pipes.append(ours)
        while pending := [pipe for pipe in pipes if pipe not in results]:
            ready = wait(pending, max(0, deadline - time.monotonic()))
            if not ready:
                raise Failed(f"work on a mount did not end within {seconds:.0f} s")
            pipe = next(pipe for pipe in pending if pipe in ready)
            try:
                result = pipe.recv()
            except EOFError:
                raise Failed("a worker died") from None
            if isinstance(result, Failed):
                raise result
            results[pipe] = result
        return [results[pipe] for pipe in pipes]
    finally:
        for child in children:
            child.kill()


def alone(job: Callable[[], T], seconds: float) -> T:
    return together([job], seconds)[0]
