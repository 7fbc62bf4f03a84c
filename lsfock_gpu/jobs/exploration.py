"""A whole `optimize` job: a minimum, a scan, or a transition state and its path."""

import os
import shutil
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pyscf import gto

from lsfock_gpu.analysis.record import read_record
from lsfock_gpu.analysis.vibrations import masses_of, vibrations_of
from lsfock_gpu.errors import InputError
from lsfock_gpu.fock.registry import StoreRegistry
from lsfock_gpu.geometry.constraints import Scan, independent, parse_constraints, parse_scan
from lsfock_gpu.geometry.search import Goal
from lsfock_gpu.jobs.calculation import Calculation
from lsfock_gpu.jobs.job import Job, Result
from lsfock_gpu.jobs.orbitals import check_output, write_output
from lsfock_gpu.jobs.relaxation import PathEnd, Wishes, follow_reaction, relax, starting_curvature
from lsfock_gpu.jobs.scan import ScanPoint, constraints_along, finished_points, run_scan, scan_name
from lsfock_gpu.jobs.walk import Step, Walk
from lsfock_gpu.molecule.writing import xyz_frame
from lsfock_gpu.options import check_range
from lsfock_gpu.runtime.reporting import Reporter
from lsfock_gpu.spelling import option
from lsfock_gpu.store.files import check_writable, same_file, write_whole


@dataclass(frozen=True)
class Search:
    """Each field is the command line's option of that name."""

    molecule: str
    max_steps: int
    transition_state: bool
    irc: bool
    keep_symmetry: bool
    constrain: list[str]
    scan: str | None
    hessian: Path | None
    output: Path | None
    trajectory: Path | None

    def __post_init__(self) -> None:
        check_range("max_steps", self.max_steps, 1, 100_000, whole=True)

    @property
    def seeks_saddle(self) -> bool:
        return self.transition_state or self.irc

    def job_for(self, job: Job) -> Job:
        return replace(job, gradient=True, frequencies=job.frequencies or self.seeks_saddle)


class Optimized(NamedTuple):
    result: Result
    optimized: bool
    steps: int
    gradients: int
    stationary_point: str | None
    failures: list[str]
    energies: list[float]  # at each step
    scan: tuple[Scan, list[ScanPoint]] | None
    path: dict[str, PathEnd] | None


class _Files:
    """The trajectory and the result, which are up to date after every step."""

    def __init__(self, search: Search, mol: gto.Mole, reporter: Reporter) -> None:
        self._trajectory, self._output = search.trajectory, search.output
        self._input, self._reporter, self._begun = Path(search.molecule), reporter, False
        if self._output and self._output.suffix.lower() not in (".xyz", ".molden", ".chk"):
            raise InputError(
                f"{option('output')} {self._output} must end in .xyz, .molden or .chk."
            )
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
            self._reporter.note(f"{source} will be replaced, so it is kept as {copy}.")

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


class Optimization:
    """Bad input is refused by the constructor."""

    def __init__(
        self,
        job: Job,
        search: Search,
        mol: gto.Mole,
        registry: StoreRegistry,
        reporter: Reporter,
        report: Callable[[Step], None],
    ) -> None:
        self._job, self._search, self._reporter = job, search, reporter
        self._files = files = _Files(search, mol, reporter)
        self.calculation = Calculation(job, mol, registry, reporter)

        def on_step(step: Step) -> None:
            files.add(step)
            report(step)

        self._walk = Walk(self.calculation, mol, search.max_steps, on_step)
        self._wishes, self._known = self._wished(mol.atom_coords()), None
        if search.hessian and (search.hessian.exists() or not job.frequencies):
            self._known = starting_curvature(read_record(search.hessian), self._walk)

    def _wished(self, start: np.ndarray) -> Wishes:
        job, search, saddle = self._job, self._search, self._search.seeks_saddle
        if search.scan is not None and (job.frequencies or search.hessian):
            raise InputError(
                f"{option('scan')} goes with no Hessian or transition state. Scan first, and go "
                "on from a point."
            )
        if search.irc and search.constrain:
            raise InputError(
                f"a reaction path has no constraints. Leave out {option('constrain')} or "
                f"{option('irc')}."
            )
        if saddle and len(self._walk.real) < 2:
            raise InputError(
                f"one atom has no transition state. Leave out {option('transition_state')}."
            )
        constraints = parse_constraints(search.constrain, self._walk.labels, start)
        goal = Goal(independent(constraints, start), saddle, job.convergence == "tight")
        return Wishes(goal, search.keep_symmetry, job.frequencies)

    def _scanned(self, text: str) -> tuple[Scan, list[ScanPoint]]:
        job, walk, wishes, files, reporter = (
            self._job,
            self._walk,
            self._wishes,
            self._files,
            self._reporter,
        )
        start = walk.whole(walk.positions)
        scan, goal = parse_scan(text, walk.labels, start), wishes.goal
        each = constraints_along(scan, goal.constraints, start)
        path, mol = files.take_geometry(), walk.mol
        problem = mol._basis, mol._ecp, mol.cart, mol.charge, mol.spin, start.round(6).tolist()
        level = job.method, job.grid, job.solvent, job.solvent_model, job.x2c, job.convergence
        name = scan_name(
            problem, level, scan, sorted(goal.constraints.frozen), goal.constraints.held
        )
        points = finished_points(path, name, scan, mol.natm) if path else []
        if points:
            reporter.note(f"Resuming the scan in {path} after point {len(points)}.")
            files.keep_trajectory()
        elif not path:
            reporter.note(
                f"With {option('output', 'FILE.xyz')}, each point is kept, and a scan resumes."
            )
        along = [wishes._replace(goal=goal._replace(constraints=x)) for x in each]
        for point in run_scan(walk, scan, along, points[:], (path, name), reporter):
            points.append(point)
            reporter.note(
                f"Point {len(points)} of {len(scan.values)}: {point.energy:.10f} Eh at "
                f"{point.value:g} {scan.coordinate.unit}."
            )
        if (
            points and not walk.steps
        ):  # all were done, and the last one's result is still to be shown
            relax(walk, points[-1].positions[walk.real], along[-1], None, reporter)
        return scan, points

    def run(self) -> Optimized:
        walk, wishes, search, reporter = self._walk, self._wishes, self._search, self._reporter
        if len(walk.real) < walk.mol.natm:
            reporter.note("Ghost atoms stay at their positions.")
        if self._known:
            reporter.note(f"Starting from the Hessian in {search.hessian}.")
        scan = ends = kind = None
        if search.scan is not None:
            scan = self._scanned(search.scan)
            unit = scan[0].coordinate.unit
            failures = [f"at {x.value:g} {unit}, {x.failure}" for x in scan[1] if x.failure]
        else:
            failures = list(
                filter(None, [relax(walk, walk.positions, wishes, self._known, reporter)])
            )
        optimized, result, steps = bool(walk.steps) and not failures, walk.result, walk.steps
        if walk.is_at_result:  # frequencies are for a geometry that has been reached
            result = self.calculation.conclude(result, with_hessian=optimized)
        if search.irc and optimized:
            self._files.take_geometry(also_orbitals=True)
            ends = follow_reaction(walk, wishes, reporter)
            failures += [
                f"on the {name} path, {x.failure}" for name, x in ends.items() if x.failure
            ]
        if result.hessian and not wishes.goal.constraints:
            kind = vibrations_of(result.hessian, masses_of(walk.labels, None)).kind
        failures = failures if walk.steps else []  # the first SCF's own failure is told apart
        return Optimized(
            result,
            optimized,
            steps,
            self.calculation.gradients,
            kind,
            failures,
            walk.energies,
            scan,
            ends,
        )
