"""`lsfock-gpu qcschema`: an input record in, and its result or its failure out."""

import json
import sys
from argparse import Namespace
from dataclasses import fields
from pathlib import Path
from typing import Any

from lsfock_gpu.cli.main import describe
from lsfock_gpu.cli.terminal import Terminal
from lsfock_gpu.errors import InputError
from lsfock_gpu.fock.registry import StoreRegistry
from lsfock_gpu.fock.store_plan import anchor_setting
from lsfock_gpu.jobs.calculation import Calculation
from lsfock_gpu.jobs.qcschema import failure_record, read_input, result_record
from lsfock_gpu.options import Options
from lsfock_gpu.runtime.ranks import Ranks
from lsfock_gpu.runtime.reporting import Reporter
from lsfock_gpu.spelling import use_flags


class _Transcript(Reporter):
    """The record keeps the messages, since its reader may never see the terminal."""

    def __init__(self, terminal: Terminal) -> None:
        self._terminal, self.text = terminal, ""

    def note(self, message: str) -> None:
        self._terminal.note(message)
        self.text += f"{message}\n" * (message not in self.text)

    def warn(self, message: str) -> None:
        self._terminal.warn(message)
        self.text += f"Warning: {message}\n"

    def progress(self, task: str, fraction: float) -> None:
        self._terminal.progress(task, fraction)


def _read(name: str) -> Any:
    try:
        record = json.loads(sys.stdin.buffer.read() if name == "-" else Path(name).read_bytes())
        json.dumps(record, allow_nan=False)  # it is echoed, and JSON has no NaN
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(
            f"cannot read {name} as JSON ({error}). Give a QCSchema input record."
        ) from error
    return record


def main(arguments: Namespace, terminal: Terminal) -> int:
    use_flags(False)  # a record has keywords
    record, transcript = None, _Transcript(terminal)
    try:
        record = _read(arguments.file)
        machine = {field.name: getattr(arguments, field.name, None) for field in fields(Options)}
        (job, _, options), mol = read_input(record, machine, transcript)
        registry = StoreRegistry(
            options, Ranks(), transcript, anchor_setting(job.anchor, job.algorithm)
        )
        calculation = Calculation(job, mol, registry, transcript)
        result = calculation.run()
        terminal.json(result_record(record, result, transcript.text))
    except Exception as error:
        message, status = describe(error)
        terminal.json(failure_record(record, message, status))
        terminal.error(message)
        return status
    return 0
