"""What the files of cases share.

A case takes `a`, a fresh empty directory on mount A, and `b`, the same directory through mount B.
Run a file as root on 64-bit Linux: FILE ROOT_OF_A ROOT_OF_B [CASE...]
"""
import ctypes
import functools
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
import traceback
from contextlib import suppress
from multiprocessing import Barrier, Pipe
from pathlib import Path

TIMEOUT = 240  # seconds for a whole case: only a fault uses them up, never a busy machine
KIB, MIB, GIB = 1 << 10, 1 << 20, 1 << 30


def spawn(fn):
    """Run fn in a forked process; give back its pid and a function that awaits its result."""
    ours, theirs = Pipe()
    pid = os.fork()
    if pid == 0:
        try:
            theirs.send((True, fn()))
        except BaseException:
            theirs.send((False, traceback.format_exc()))
        finally:
            os._exit(0)
    theirs.close()

    def result():
        assert ours.poll(TIMEOUT), f"no answer within {TIMEOUT} s"
        ok, value = ours.recv()  # EOFError here means the process was killed, e.g. by SIGBUS
        assert ok, value
        return value
    return pid, result


def bounded(case):
    """Give a case its own process group, so that even a stuck system call only fails it."""
    @functools.wraps(case)
    def wrapper(a, b):
        pid, result = spawn(lambda: (os.setpgid(0, 0), os.umask(0o022), case(a, b)))
        try:
            result()
        finally:
            with suppress(ProcessLookupError):
                os.killpg(pid, signal.SIGKILL)
            soon(lambda: os.waitpid(pid, os.WNOHANG)[0])
    return wrapper


def soon(test):
    """True if test() comes true in the end."""
    deadline = time.monotonic() + TIMEOUT / 4
    while not test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.01)
    return True


def run(*argv, cwd=None):
    env = {"PATH": os.environ["PATH"], "LC_ALL": "C", "GIT_CONFIG_NOSYSTEM": "1"}
    done = subprocess.run(argv, cwd=cwd, env=env, stdin=subprocess.DEVNULL,
                          capture_output=True, text=True, timeout=TIMEOUT)
    assert done.returncode == 0, (argv, done.returncode, done.stderr)
    return done.stdout.strip()


def error_of(fn, *args):
    """The errno that the call fails with, or 0."""
    try:
        fn(*args)
    except OSError as e:
        return e.errno
    return 0


def blob(size, seed=0):
    return random.Random(seed).randbytes(size)


def as_user(directory, fn):
    """Run fn in the directory as uid and gid 4001 (a FUSE mount needs allow_other)."""
    def body():
        os.chdir(directory)
        os.setgroups([])
        os.setgid(4001)
        os.setuid(4001)
        fn()
    spawn(body)[1]()


def together(*fns):
    """Start each function at the same moment in a process of its own; give back the results."""
    start = Barrier(len(fns))
    results = [spawn(lambda fn=fn: (start.wait(), fn())[1])[1] for fn in fns]
    return [result() for result in results]


def libc(name, *args):
    """Call the C library, for what Python lacks or would retry."""
    args = [os.fsencode(arg) if isinstance(arg, Path) else arg for arg in args]
    result = getattr(ctypes.CDLL(None, use_errno=True), name)(*args)
    if result == -1:
        raise OSError(ctypes.get_errno(), name)
    return result


def create(path, flags=0):
    return os.open(path, os.O_RDWR | os.O_CREAT | flags, 0o644)


def placements(a, b):
    """Two directories in one shard, then two in different shards, each pair through A and B."""
    near = [Path(tempfile.mkdtemp(dir=a)) for _ in range(2)]
    apart = [Path(tempfile.mkdtemp(dir=a.parent)) for _ in range(2)]
    assert len({path.stat().st_ino >> 52 for path in apart}) == 2, "the root is not scattered"
    for pair in (near, apart):
        yield *pair, *(b.parent / path.relative_to(a.parent) for path in pair)


def main(names) -> int:
    """Run the cases among a file's names. Prints one line a case."""
    a, b, wanted = Path(sys.argv[1]).resolve(), Path(sys.argv[2]).resolve(), sys.argv[3:]
    cases = {name[5:]: case for name, case in names.items() if name.startswith("case_")}
    cases = {name: cases[name] for name in wanted or cases}
    failed = []
    for name, case in cases.items():
        fresh, start = Path(tempfile.mkdtemp(dir=a)), time.monotonic()
        try:
            case(fresh, b / fresh.name)
            print(f"ok   {name} ({time.monotonic() - start:.1f} s)", flush=True)
        except (AssertionError, EOFError) as error:
            failed.append(name)
            print("FAIL", name, *str(error).strip().splitlines()[-4:], sep="\n     ", flush=True)
    print(f"{len(cases) - len(failed)} of {len(cases)} cases hold", *failed)
    return bool(failed)
