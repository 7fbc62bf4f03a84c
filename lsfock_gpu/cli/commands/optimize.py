"""`lsfock-gpu optimize`: a minimum, a scan, or a transition state and its path."""

import os
import shutil
import time
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from itertools import count
from pathlib import Path

import numpy as np
from pyscf import gto
from pyscf.data import nist

from lsfock_gpu.analysis.record import read_record
from lsfock_gpu.analysis.vibrations import masses_of, vibrations_of
from lsfock_gpu.cli import reactions
from lsfock_gpu.cli.commands.run import NOT_CONVERGED, announce, judge_convergence
from lsfock_gpu.cli.inputs import job_of, molecule_of
from lsfock_gpu.cli.on_ranks import run_on_ranks
from lsfock_gpu.cli.outputs import Outputs, same_file
from lsfock_gpu.cli.terminal import Terminal
from lsfock_gpu.errors import InputError
from lsfock_gpu.fock.registry import StoreRegistry
from lsfock_gpu.geometry.constraints import Scan, independent, parse_constraints, parse_scan
from lsfock_gpu.geometry.search import Goal
from lsfock_gpu.jobs.calculation import Calculation
from lsfock_gpu.jobs.job import Job
from lsfock_gpu.jobs.orbitals import check_output, write_output
from lsfock_gpu.jobs.relaxation import Wishes, follow_reaction, relax, starting_curvature
from lsfock_gpu.jobs.scan import ScanPoint, constraints_along, finished_points, run_scan, scan_name
from lsfock_gpu.jobs.walk import Step, Walk
from lsfock_gpu.molecule.writing import atoms_of, xyz_frame
from lsfock_gpu.options import check_range
from lsfock_gpu.runtime.units import time_text
from lsfock_gpu.store.files import check_writable, write_whole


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
        self._appending = False

    def take_geometry(self, also_orbitals: bool = False) -> Path | None:
        """The XYZ output, if there is one, which later steps then leave alone."""
        path = self._output if self._output and self._output.suffix.lower() == ".xyz" else None
        self._output = None if path or also_orbitals else self._output
        return path

    def keep_trajectory(self) -> None:
        self._appending = True

    def _keep_input(self) -> None:
        source = self._input
        if source.is_file() and any(same_file(source, path) for path in self._named):
            names = (source.with_suffix(f".input{n or ''}{source.suffix}") for n in count())
            copy = next(name for name in names if not os.path.lexists(name))
            shutil.copy2(source, copy)
            self._terminal.note(f"{source} will be replaced, so it is kept as {copy}.")

    def add(self, step: Step) -> None:
        if not self._begun:
            self._keep_input()
        solution = step.result.solution
        frame = xyz_frame(solution.mol, solution.energy).encode()
        if self._trajectory:
            with self._trajectory.open("ab" if self._begun or self._appending else "wb") as file:
                file.write(frame)
        self._begun = True
        if self._output and self._output.suffix.lower() == ".xyz":
            write_whole(self._output, frame, sync=True)
        elif self._output:
            write_output(self._output, solution)


def _step_printer(files: _Files, terminal: Terminal) -> Callable[[Step], None]:
    times = [time.perf_counter()]

    def report(step: Step) -> None:
        files.add(step)
        times.append(time.perf_counter())
        if step.number == 1:
            terminal.note(" step        energy (Eh) force (Eh/bohr)   moved (Å) cycles       time")
        terminal.note(
            f"{step.number:>5} {step.result.solution.energy:18.10f} {step.force:15.2e} "
            f"{step.displacement * nist.BOHR:11.2e} {step.result.solution.cycles:6} "
            f"{time_text(times[-1] - times[-2]):>10}"
        )

    return report


def _wishes(arguments: Namespace, job: Job, walk: Walk, start: np.ndarray) -> Wishes:
    saddle = arguments.transition_state or arguments.irc
    if arguments.scan is not None and (saddle or job.frequencies or arguments.hessian):
        raise InputError(
            "--scan goes with no Hessian or transition state. Scan first, and go on from a point."
        )
    if arguments.irc and arguments.constrain:
        raise InputError("a reaction path has no constraints. Leave out --constrain or --irc.")
    if saddle and len(walk.real) < 2:
        raise InputError("one atom has no transition state. Leave out --transition-state.")
    constraints = parse_constraints(arguments.constrain, walk.labels, start)
    goal = Goal(independent(constraints, start), saddle, job.convergence == "tight")
    return Wishes(goal, arguments.keep_symmetry, job.frequencies)


def _scanned(
    arguments: Namespace, job: Job, walk: Walk, wishes: Wishes, files: _Files, terminal: Terminal
) -> tuple[Scan, list[ScanPoint]]:
    start = walk.whole(walk.positions)
    scan, goal = parse_scan(arguments.scan, walk.labels, start), wishes.goal
    each = constraints_along(scan, goal.constraints, start)
    path, mol = files.take_geometry(), walk.mol
    problem = mol._basis, mol._ecp, mol.cart, mol.charge, mol.spin, start.round(6).tolist()
    level = job.method, job.grid, job.solvent, job.solvent_model, job.x2c, job.convergence
    name = scan_name(problem, level, scan, sorted(goal.constraints.frozen), goal.constraints.held)
    points = finished_points(path, name, scan, mol.natm) if path else []
    if points:
        terminal.note(f"Resuming the scan in {path} after point {len(points)}.")
        files.keep_trajectory()
    elif not path:
        terminal.note("With --output FILE.xyz, each point is kept, and a stopped scan resumes.")
    along = [wishes._replace(goal=goal._replace(constraints=x)) for x in each]
    for point in run_scan(walk, scan, along, points[:], (path, name), terminal):
        points.append(point)
        terminal.note(
            f"Point {len(points)} of {len(scan.values)}: {point.energy:.10f} Eh at "
            f"{point.value:g} {scan.coordinate.unit}."
        )
    if points and not walk.steps:  # all were done, and the last one's result is still to be shown
        relax(walk, points[-1].positions[walk.real], along[-1], None, terminal)
    return scan, points


def _optimize(arguments: Namespace, terminal: Terminal, registry: StoreRegistry) -> int:
    check_range("max_steps", arguments.max_steps, 1, 100_000, whole=True)
    job, mol = job_of(arguments), molecule_of(arguments, terminal)
    saddle = arguments.transition_state or arguments.irc
    job = replace(job, gradient=True, frequencies=job.frequencies or saddle)
    files, outputs = _Files(arguments, mol, terminal), Outputs(arguments, job, mol, terminal)
    calculation = Calculation(job, mol, registry, terminal)
    walk = Walk(calculation, mol, arguments.max_steps, _step_printer(files, terminal))
    wishes, known = _wishes(arguments, job, walk, mol.atom_coords()), None
    if arguments.hessian and (arguments.hessian.exists() or not job.frequencies):
        known = starting_curvature(read_record(arguments.hessian), walk)
    announce(calculation, mol, terminal)
    if len(walk.real) < mol.natm:
        terminal.note("Ghost atoms stay at their positions.")
    if known:
        terminal.note(f"Starting from the Hessian in {arguments.hessian}.")
    terminal.hide_finished_tasks()

    if arguments.scan is not None:
        scan, points = _scanned(arguments, job, walk, wishes, files, terminal)
        failures = [
            f"at {x.value:g} {scan.coordinate.unit}, {x.failure}" for x in points if x.failure
        ]
        found = reactions.of_scan(scan, points, walk.labels)
    else:
        failures = list(filter(None, [relax(walk, walk.positions, wishes, known, terminal)]))
        found = reactions.of_search(walk.energies)
    optimized, result, steps = bool(walk.steps) and not failures, walk.result, walk.steps
    if walk.is_at_result:  # frequencies are for a geometry that has been reached
        result = calculation.conclude(result, with_hessian=optimized)
    if arguments.irc and optimized:
        files.take_geometry(also_orbitals=True)
        ends = follow_reaction(walk, wishes, terminal)
        failures += [f"on the {name} path, {x.failure}" for name, x in ends.items() if x.failure]
        found = reactions.of_path(result.solution.energy, ends)

    kind = None
    if result.hessian and not wishes.goal.constraints:
        kind = vibrations_of(result.hessian, masses_of(walk.labels, None)).kind
    more = {"geometry": atoms_of(result.solution.mol), "steps": steps, "optimized": optimized}
    more |= {"gradient_evaluations": calculation.gradients, "stationary_point": kind}
    outputs.show(result, more | found.keys, found.panels, int(saddle))
    if not arguments.json:
        found.show(terminal)
    status = judge_convergence(job, result, terminal)
    for failure in failures if walk.steps else ():
        terminal.warn(f"{failure}.")
    return NOT_CONVERGED if failures or not optimized else status


def main(arguments: Namespace, terminal: Terminal) -> int:
    return run_on_ranks(_optimize, arguments, terminal)
