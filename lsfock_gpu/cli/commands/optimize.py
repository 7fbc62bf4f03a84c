"""`lsfock-gpu optimize`: relax a geometry to a minimum."""

import os
import shutil
import time
from argparse import Namespace
from dataclasses import replace
from itertools import count
from pathlib import Path

import numpy as np
from pyscf import gto
from pyscf.data import nist

from lsfock_gpu.cli.commands.run import NOT_CONVERGED, announce, judge_convergence
from lsfock_gpu.cli.inputs import job_of, molecule_of
from lsfock_gpu.cli.on_ranks import run_on_ranks
from lsfock_gpu.cli.summary import print_summary, print_vectors, summarise
from lsfock_gpu.cli.terminal import Terminal
from lsfock_gpu.errors import InputError
from lsfock_gpu.jobs.calculation import Calculation
from lsfock_gpu.jobs.orbitals import check_output, write_output
from lsfock_gpu.jobs.relaxation import Step, optimize
from lsfock_gpu.molecule.writing import atoms_of, xyz_frame
from lsfock_gpu.options import check_range
from lsfock_gpu.runtime.units import time_text
from lsfock_gpu.scf.registry import StoreRegistry
from lsfock_gpu.store.files import check_writable, write_whole


def _same_file(a: Path, b: Path) -> bool:
    return a.resolve() == b.resolve() or (a.exists() and b.exists() and a.samefile(b))


class _Files:
    """The trajectory and the result, which are up to date after every step."""

    def __init__(self, arguments: Namespace, mol: gto.Mole, terminal: Terminal) -> None:
        self._trajectory, self._output = arguments.trajectory, arguments.output
        self._input, self._terminal, self._begun = Path(arguments.molecule), terminal, False
        if self._output and self._output.suffix.lower() not in (".xyz", ".molden", ".chk"):
            raise InputError(f"--output {self._output} must end in .xyz, .molden or .chk.")
        self._named = list(filter(None, (self._trajectory, self._output)))
        for path in self._named:
            check_writable(path)
        if self._output and self._output.suffix.lower() != ".xyz":
            check_output(self._output, mol)
        if len(self._named) == 2 and _same_file(*self._named):
            raise InputError("--trajectory and --output name the same file. Name two.")

    def _keep_input(self) -> None:
        source = self._input
        if source.is_file() and any(_same_file(source, path) for path in self._named):
            names = (source.with_suffix(f".input{n or ''}{source.suffix}") for n in count())
            copy = next(name for name in names if not os.path.lexists(name))
            shutil.copy2(source, copy)
            self._terminal.note(f"{source} will be replaced, so it is kept as {copy}.")

    def add(self, step: Step) -> None:
        if not self._begun:
            self._keep_input()
        mf = step.result.mf
        frame = xyz_frame(mf.mol, mf.e_tot).encode()
        if self._trajectory:
            with self._trajectory.open("ab" if self._begun else "wb") as file:
                file.write(frame)
        self._begun = True
        if self._output and self._output.suffix.lower() == ".xyz":
            write_whole(self._output, frame, sync=True)
        elif self._output:
            write_output(self._output, mf)


def _optimize(arguments: Namespace, terminal: Terminal, registry: StoreRegistry) -> int:
    check_range("max_steps", arguments.max_steps, 1, 100_000, whole=True)
    job, mol = replace(job_of(arguments), gradient=True), molecule_of(arguments, terminal)
    files, calculation = _Files(arguments, mol, terminal), Calculation(job, mol, registry, terminal)
    announce(calculation, mol, terminal)
    terminal.hide_finished_tasks()
    times = [time.perf_counter()]

    def report(step: Step) -> None:
        files.add(step)
        times.append(time.perf_counter())
        if step.number == 1:
            terminal.note(" step        energy (Eh) force (Eh/bohr)   moved (Å) cycles       time")
        assert step.result.gradient is not None
        force = np.linalg.norm(step.result.gradient, axis=1).max()
        terminal.note(
            f"{step.number:>5} {step.result.mf.e_tot:18.10f} {force:15.2e} "
            f"{step.displacement * nist.BOHR:11.2e} {step.result.mf.cycles:6} "
            f"{time_text(times[-1] - times[-2]):>10}"
        )

    result, steps, failure = optimize(calculation, arguments.max_steps, report)
    atoms = atoms_of(result.mf.mol)
    summary = summarise(result, time.perf_counter() - arguments.started)
    summary |= {"geometry": atoms, "steps": steps, "optimized": failure is None}
    if arguments.json:
        terminal.json(summary)
    else:
        labels = [label for label, *_ in atoms]
        print_summary(summary, labels, terminal)
        print_vectors("Geometry (Å)", labels, [position for _, *position in atoms], terminal)
    status = judge_convergence(job, result, terminal)
    if failure and steps:
        terminal.warn(f"{failure}.")
    return NOT_CONVERGED if failure else status


def main(arguments: Namespace, terminal: Terminal) -> int:
    return run_on_ranks(_optimize, arguments, terminal)
