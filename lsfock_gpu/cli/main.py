"""The entry point: parse, dispatch, and turn errors into one message and an exit status."""

import gc
import sys
import time
from argparse import Namespace
from contextlib import redirect_stdout
from importlib import import_module

from lsfock_gpu.cli.arguments import make_parser
from lsfock_gpu.cli.mpi_environment import launcher
from lsfock_gpu.errors import LsfockError
from lsfock_gpu.spelling import use_flags


def describe(error: BaseException) -> tuple[str, int]:
    """The message and exit status of an error that is not a bug; otherwise it is raised again."""
    if isinstance(error, LsfockError):
        return str(error), error.exit_status
    if isinstance(error, MemoryError):
        return "out of memory. Use a smaller --cache, fewer --threads or a smaller basis.", 1
    if isinstance(error, OSError):
        return f"{error}. Check the path, its permissions and the free space.", 1
    raise error


def main() -> int:
    try:
        return _dispatch()
    except KeyboardInterrupt:  # before our own handler is in place
        return 130


def _dispatch() -> int:
    use_flags()
    launch = launcher()
    shared = sys.argv[1:2] in (["run"], ["optimize"])  # the other commands are for one process
    rank = launch.rank if shared or not launch.by_slurm else 0
    try:
        arguments = make_parser().parse_args(namespace=Namespace(started=time.perf_counter()))
    except LsfockError as error:
        if not rank:
            print(f"Error: {error}", file=sys.stderr)
        return error.exit_status

    from lsfock_gpu.cli import process
    from lsfock_gpu.cli.deferring import defer_imports
    from lsfock_gpu.cli.terminal import Terminal
    from lsfock_gpu.runtime import machine

    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    terminal = Terminal(rank)
    process.stop_on_signals(terminal)
    threads = getattr(arguments, "threads", None) or machine.usable_cores()
    process.quiet_thread_pools(max(1, min(threads, machine.usable_cores())))
    if rank and not shared:
        return 0
    try:
        gc.disable()  # the imports make a million objects and no garbage
        defer_imports()
        command = import_module(f"lsfock_gpu.cli.commands.{arguments.command}")
        process.announce_compilation(terminal)
        gc.freeze()
        gc.enable()
        for warning in getattr(arguments, "repeated", ()) if not rank else ():
            terminal.warn(warning)
        with redirect_stdout(sys.stderr):  # whatever a library prints is no part of the result
            return command.main(arguments, terminal)
    except BrokenPipeError:
        process.leave_at_once(1)
    except Exception as error:
        message, status = describe(error)
        terminal.error(message)
        return status
