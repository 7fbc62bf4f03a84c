"""What `run` and `optimize` make of a result: checked before the work, and shown after it."""

import time
from argparse import Namespace
from itertools import combinations
from pathlib import Path
from typing import Any

from pyscf import gto

from lsfock_gpu.analysis.record import check_destination, write_record
from lsfock_gpu.analysis.thermochemistry import Conditions, analyse
from lsfock_gpu.analysis.vibrations import masses_of, molden_sections
from lsfock_gpu.cli import plots, spectra
from lsfock_gpu.cli.summary import print_summary, summarise
from lsfock_gpu.cli.terminal import Terminal
from lsfock_gpu.cli.vibrations import (
    given_conditions,
    print_vibrations,
    summarise_vibrations,
    warn_of_vibrations,
)
from lsfock_gpu.errors import InputError
from lsfock_gpu.jobs.job import Job, Result
from lsfock_gpu.jobs.orbitals import write_output
from lsfock_gpu.molecule.writing import atoms_of
from lsfock_gpu.spelling import option
from lsfock_gpu.store.files import same_file


def _check_files(arguments: Namespace, job: Job) -> None:
    names = "trajectory", "output", "hessian", "plot"
    named = [(name, path) for name in names if (path := getattr(arguments, name, None))]
    for (one, path), (other, second) in combinations(named, 2):
        if same_file(path, second):
            raise InputError(f"--{one} and --{other} name the same file. Name two.")
    plots.check(arguments.plot)
    if arguments.hessian and job.frequencies:
        check_destination(arguments.hessian)
    if arguments.command != "run":
        return
    if arguments.hessian and not job.frequencies:
        raise InputError("--hessian is written by --frequencies. Add that, or use thermo FILE.")
    if arguments.plot and not (job.frequencies or job.excited_states):
        raise InputError("--plot draws a spectrum. Add --frequencies or --excited-states N.")


class Outputs:
    def __init__(self, arguments: Namespace, job: Job, mol: gto.Mole, terminal: Terminal) -> None:
        self._arguments, self._terminal = arguments, terminal
        self.labels = [label for label, *_ in atoms_of(mol)]
        self._conditions = Conditions(**(given := given_conditions(arguments)))
        if given and not job.frequencies:
            raise InputError(f"{option(next(iter(given)))} applies to --frequencies. Add that.")
        masses_of(self.labels, self._conditions.isotopes)
        _check_files(arguments, job)
        self._properties: Any = None
        if arguments.charges is not None or arguments.cube is not None or arguments.cube_dir:
            from lsfock_gpu.cli.properties import Properties

            self._properties = Properties(arguments, job, mol, terminal)

    def show(
        self,
        result: Result,
        more: dict[str, Any] | None = None,
        panels: list[spectra.Panel] | None = None,
        imaginary: int = 0,
    ) -> None:
        """`more` are further keys, and `imaginary` the number of such modes that was sought."""
        arguments, terminal, panels = self._arguments, self._terminal, panels or []
        properties = self._properties if result.solution.converged else None
        harmonic = analyse(result.hessian, self._conditions) if result.hessian else None
        found = summarise_vibrations(harmonic) if harmonic else {}
        found |= properties.summarise(result) if properties else {}
        summary = summarise(result, time.perf_counter() - arguments.started) | found | (more or {})
        if arguments.json:
            terminal.json(summary)
        else:
            print_summary(summary, self.labels, terminal)
            if properties:
                properties.print(found, self.labels)
            if harmonic:
                print_vibrations(harmonic, terminal)
        if harmonic:
            warn_of_vibrations(harmonic, terminal, imaginary)
            panels.append(spectra.infrared(harmonic))
            if arguments.hessian:
                write_record(arguments.hessian, harmonic.record)
        if arguments.output and arguments.output.suffix.lower() != ".xyz":
            modes = molden_sections(harmonic.record, harmonic.vibrations) if harmonic else ""
            write_output(arguments.output, result.solution, modes)
        if properties:
            properties.write_cubes(result)
        panels += [spectra.ultraviolet(result.excited_states)] if result.excited_states else []
        if arguments.plot and panels:
            title = f"{Path(arguments.molecule).name}, {summary['method']}/{summary['basis']}"
            spectra.draw(arguments.plot, title, panels)
