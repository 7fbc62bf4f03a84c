"""The command line in real processes. `run` forks them, which spares the imports."""

import atexit
import json
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

COMMAND = [sys.executable, "-m", "lsfock_gpu"]
ROOT = Path(__file__).parents[2]
PATIENCE = 240

_forks = multiprocessing.get_context("forkserver")
_forks.set_forkserver_preload(["tests.support.warm"])


@dataclass
class Finished:
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status in (0, 3), self.err
        return json.loads(self.out)

    def refused(self, *words, status=2):
        """Whether it ended with one clear message that has all these words."""
        errors = [line for line in self.err.splitlines() if line.startswith("Error:")]
        assert (self.status, len(errors), self.out) == (status, 1, ""), self.err
        assert "Traceback" not in self.err
        assert all(word in errors[0] for word in words), errors[0]
        return True


def _child(words, logs, environment, prepare):
    from lsfock_gpu.cli.main import main

    os.environ.clear()
    os.environ.update(environment)
    for number, name in ((1, "out"), (2, "err")):
        os.dup2(os.open(Path(logs, name), os.O_WRONLY | os.O_CREAT), number)
    sys.argv = ["lsfock-gpu", *words]
    if prepare:
        prepare()
    status = main()
    atexit._run_exitfuncs()
    sys.exit(status)


def run(*words, prepare=None):
    """`prepare` is called first, in the new process."""
    with tempfile.TemporaryDirectory() as logs:
        arguments = list(map(str, words)), logs, dict(os.environ), prepare
        process = _forks.Process(target=_child, args=arguments)
        process.start()
        process.join(PATIENCE)
        status = process.exitcode
        process.kill()
        assert status is not None, "it hangs"
        return Finished(status, *(Path(logs, name).read_text() for name in ("out", "err")))


def start(*words, program=COMMAND, **environment):
    line, pipe = [*program, *map(str, words)], subprocess.PIPE
    return subprocess.Popen(line, stdout=pipe, stderr=pipe, text=True, env=os.environ | environment)


def finish(process):
    try:
        out, err = process.communicate(timeout=PATIENCE)
    finally:
        process.kill()
    return Finished(process.returncode, out, err)


def python(code, **environment):
    finished = finish(start("-c", code, program=[sys.executable], **environment))
    assert finished.status == 0, finished.err
    return finished


def wait_until(condition, process):
    end = time.monotonic() + PATIENCE
    while not condition():
        assert process.poll() is None, process.communicate()[1]
        assert time.monotonic() < end
        time.sleep(0.005)


def read_until(process, word):
    """Read messages up to the first line with this word."""
    for line in process.stderr:
        if word in line:
            return line
    raise AssertionError(f"it never said {word!r}")
