"""Carry out a job: the one way in for the command line."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from pyscf import gto, lib, scf

from lsfock_gpu.adapter.entry import attach
from lsfock_gpu.adapter.foresight import gains_by_foresight
from lsfock_gpu.adapter.mixin import scf_needs
from lsfock_gpu.analysis.record import HessianRecord
from lsfock_gpu.errors import BreakdownError
from lsfock_gpu.fock.from_store import StoredIntegrals
from lsfock_gpu.fock.ledger import Ledger
from lsfock_gpu.fock.opening import for_rank
from lsfock_gpu.jobs.job import Cycle, Job, Result
from lsfock_gpu.jobs.orbitals import LastDensity, read_guess
from lsfock_gpu.methods.environment import with_solvent, with_x2c
from lsfock_gpu.methods.libxc_flags import check_functional
from lsfock_gpu.methods.mean_field import make_method
from lsfock_gpu.runtime.reporting import Reporter
from lsfock_gpu.scf.accuracy import slow_if_large
from lsfock_gpu.scf.convergence import converge
from lsfock_gpu.scf.extrapolation import Trail
from lsfock_gpu.scf.registry import GeometryStores, StoreRegistry
from lsfock_gpu.solvers.excitations import check_excitations, excite
from lsfock_gpu.solvers.stability import judge_stability, sign_of_risk
from lsfock_gpu.spelling import option

_FORCES_RESIDUAL = 0.15  # of the usual one: it reaches forces in first order
_TIGHT = 1e-11
_LOOSE_GRIDS = {1000.0: 1, 100.0: 2}  # the level that goes with so much looser a step


class _Cycles:
    """PySCF's callback. Reports each cycle, and keeps the density for a run to resume from."""

    def __init__(
        self,
        geometry: GeometryStores,
        report: Callable[[Cycle], None],
        last: LastDensity | None,
        xc_seconds: float,
    ) -> None:
        self._geometry, self._report, self._last = geometry, report, last
        self._seen: dict[str, int] = {}
        self.count, self.change, self._xc_seconds = 0, 0.0, xc_seconds

    def __call__(self, state: dict[str, Any]) -> None:
        builds, whole = [], 0
        for stored in self._geometry.ledgers:
            # In the first cycle, half of the builds were the guess's.
            new = stored.builds[self._seen.get(stored.key, len(stored.builds) // 2) :]
            counts = (build.integrals_used for build in stored.builds)
            from_store = sum(build.integrals_used > 0 for build in new)  # an anchor uses none
            whole += from_store * max(sum(rank.nonzero for rank in stored.statistics), *counts)
            builds += new
            self._seen[stored.key] = len(stored.builds)
        self.count, self.change = self.count + 1, state["e_tot"] - state["last_hf_e"]
        if (xc := _xc_seconds(state["mf"])) is not None:
            xc, self._xc_seconds = xc - self._xc_seconds, xc
        self._report(Cycle(self.count, state["e_tot"], self.change, builds, whole, xc))
        if self._last:
            self._last.write(state["dm"])


def scf_tolerance(job: Job) -> float:
    return min(job.conv_tol, _TIGHT) if job.convergence == "tight" else job.conv_tol


def make_solver(job: Job, mol: gto.Mole, reporter: Reporter) -> tuple[Any, str]:
    """The plain PySCF object, and the method's name in a report."""
    mf, name = make_method(mol, job.method, job.grid, reporter, job.convergence == "tight")
    mf.conv_tol, mf.max_cycle, mf.level_shift = scf_tolerance(job), job.max_cycles, job.level_shift
    mf.chkfile = None
    if job.needs_forces:
        mf.conv_tol_grad = _FORCES_RESIDUAL * mf.conv_tol**0.5
    if isinstance(mf, scf.hf.KohnShamDFT) and (job.frequencies or job.excited_states):
        check_functional(mf.xc, job.method.lower(), with_response=True)
    if job.excited_states:
        check_excitations(mf, job.excited_states, job.triplets)
    if job.x2c:
        mf, name = with_x2c(mf), f"{name} X2C"
    if job.solvent is not None:
        mf, model = with_solvent(mf, job.solvent, job.solvent_model or "cpcm")
        name += f" {model}"
    mf._lsfock_has_no_response = not (job.frequencies or job.excited_states)
    if job.frequencies:
        from lsfock_gpu.jobs.frequencies import reserve_memory

        mf._lsfock_later_bytes = reserve_memory(mol, scf_needs(mf).spins)
    return mf, name


def forces_of(mf: Any) -> np.ndarray:
    """The gradient, with a grid that moves."""
    gradients = mf.nuc_grad_method()
    if isinstance(mf, scf.hf.KohnShamDFT):
        gradients.grid_response = True
    return gradients.kernel()


def _xc_seconds(mf: Any) -> float | None:
    return mf._numint.integrator.seconds if isinstance(mf, scf.hf.KohnShamDFT) else None


class Calculation:
    """Bad input is refused by the constructor. `solve` does the work, at one geometry or many."""

    def __init__(
        self, job: Job, mol: gto.Mole, registry: StoreRegistry, reporter: Reporter
    ) -> None:
        self._job, self._registry, self._reporter = job, registry, reporter
        mf, self.method = make_solver(job, mol, reporter)
        self._guess = read_guess(mf, job.guess) if job.guess else None
        self._mf: Any = attach(mf, registry, job.algorithm, job.refine)
        # Asking PySCF for a missing attribute imports all of it.
        if hasattr(solvent := vars(mf).get("with_solvent"), "pool"):
            solvent.pool = registry.team.pool
        grids = vars(mf).get("grids")
        self._grid = grids and {"level": grids.level, "atom_grid": grids.atom_grid}
        self._moved, self._trail, self.gradients = False, Trail(), 0
        self._stability_matters = False

    def move_to(self, mol: gto.Mole, looser: float = 1.0) -> None:
        """The next `solve` starts from the last densities, and may be `looser` than the job."""
        mf, tolerance = self._mf, scf_tolerance(self._job)
        if mf.mo_coeff is not None and mf.converged:
            self._guess, self._moved = self._trail.guess(mf, mol), True
        self._registry.looser = looser
        if self._grid:
            level = _LOOSE_GRIDS.get(looser, 9) + (mf._numint._xc_type(mf.xc) == "MGGA")
            finer = self._grid["level"] > level or (
                self._grid["atom_grid"] and level < 9 and not self._job.grid
            )
            mf.grids.set(**({"level": level, "atom_grid": {}} if finer else self._grid))
        mf.reset(mol).set(_lsfock_geometry=None, conv_tol=tolerance * looser)
        mf.conv_tol_grad = _FORCES_RESIDUAL * mf.conv_tol**0.5

    def lead(self, work: Callable[[], Result]) -> Result:
        """Within this, the libraries keep to our number of threads."""
        return self._registry.lead(work)

    def forces(self) -> np.ndarray:
        """The gradient of the last `solve`."""
        return forces_of(self._mf)

    def hessian_cost(self) -> float:
        """Of a rough one, in gradients. Infinite where it is too dear to steer a search."""
        from lsfock_gpu.jobs.frequencies import rough_cost

        return rough_cost(self._mf, scf_needs(self._mf).spins)

    def rough_hessian(self, result: Result) -> np.ndarray:
        """[atom, axis, atom, axis], of the last `solve`."""
        assert result.gradient is not None
        return self._hessian(result.gradient, True).hessian

    def _hessian(self, gradient: np.ndarray, rough: bool) -> HessianRecord:
        from lsfock_gpu.adapter.hessian import lacks_analytic_hessian
        from lsfock_gpu.jobs.frequencies import hessian_record

        self.gradients += 2 * gradient.size * bool(lacks_analytic_hessian(self._mf))
        return hessian_record(self._mf, self.method, gradient, rough)

    def solve(self, report: Callable[[Cycle], None]) -> Result:
        """The SCF, and the gradient if the job has one."""
        mf, job, pool = self._mf, self._job, self._registry.team.pool
        geometry = mf.lsfock_stores(mf.mol)  # any refusal of the threshold or size comes first
        xc_before = _xc_seconds(mf) or 0.0
        guess, last = self._start()
        cycles, stable = _Cycles(geometry, report, last, xc_before), None
        try:
            second_order = converge(mf, guess, cycles, pool, self._reporter, gains_by_foresight(mf))
            wanted = self._stability(second_order) if mf.converged else None
            if wanted == "follow" or (wanted and not self._moved):  # `conclude` checks the last
                self._stability_matters = True
                stable = judge_stability(mf, wanted == "follow", cycles, self._reporter)
        except np.linalg.LinAlgError as error:
            raise BreakdownError(
                f"the SCF broke down ({error}). Try another {option('guess')} or a "
                f"{option('level_shift')}."
            ) from error
        finally:
            vars(mf).pop("get_hcore", None)
        if last and mf.converged:
            last.remove()
        xc_seconds, start = (_xc_seconds(mf) or 0.0) - xc_before, time.perf_counter()
        gradient = forces_of(mf) if job.needs_forces and mf.converged else None
        gradient_seconds = 0.0 if gradient is None else time.perf_counter() - start
        self.gradients += gradient is not None
        return Result(
            mf=mf.copy().set(_lsfock_geometry=None),
            method=self.method,
            # What is left to converge is about the last change; sums of doubles set a floor.
            error_estimate=float(mf.error_estimate + abs(cycles.change) + 4e-15 * abs(mf.e_tot)),
            threshold=geometry.ledgers[0].threshold,
            xc_seconds=xc_seconds,
            second_order=second_order,
            anchors=geometry.anchors,
            stable=stable,
            gradient=gradient,
            gradient_seconds=gradient_seconds,
            **self._work_done(),
        )

    def with_hessian(self, result: Result) -> Result:
        """Of the last `solve`."""
        if result.hessian or result.gradient is None:
            return result
        start, mf = time.perf_counter(), self._mf
        built = [(x, len(x.builds)) for x in mf.lsfock_stores(mf.mol).ledgers]
        record = self._hessian(result.gradient, False)
        for ledger, count in built:
            del ledger.builds[count:]  # their time is the Hessian's
        return replace(result, hessian=record, hessian_seconds=time.perf_counter() - start)

    def conclude(self, result: Result, with_hessian: bool = True) -> Result:
        """Add to the last `solve` what only the final geometry needs."""
        mf, job, xc_before = self._mf, self._job, _xc_seconds(self._mf) or 0.0
        if not mf.converged:
            return result
        unchecked = self._moved and result.stable is None
        if unchecked and (self._stability_matters or self._stability(result.second_order)):
            result = replace(
                result, stable=judge_stability(mf, False, lambda _: None, self._reporter)
            )
        if job.excited_states:
            wanted = job.excited_states, job.tda, job.triplets, job.max_cycles
            result = replace(result, excited_states=excite(mf, *wanted, self._reporter))
        xc_seconds = result.xc_seconds + (_xc_seconds(mf) or 0.0) - xc_before
        result = replace(result, xc_seconds=xc_seconds, **self._work_done())
        return self.with_hessian(result) if job.frequencies and with_hessian else result

    def _start(self) -> tuple[np.ndarray | None, LastDensity | None]:
        """Open the store. Returns the starting density, and where to keep later ones."""
        mf, folder, last = self._mf, for_rank(self._registry.options, 0).store, None
        if folder and not self._moved:
            last = LastDensity(folder, mf, f"{self.method} {self._job.grid}", self._reporter)
        resuming = last is not None and not self._job.guess and last.exists()
        stored, guess = _open_store(mf, with_guess=self._guess is None and not resuming)
        if any(rank.reused for rank in stored.statistics):
            self._reporter.note(f"Reusing the store in {self._registry.options.store}.")
        if guess is None:
            guess = last.read() if last and resuming else self._guess
        kept = stored.kept if isinstance(stored, StoredIntegrals) else None
        return guess, last if kept and kept.store.writable else None

    def _stability(self, second_order: bool) -> str | None:
        """What to do about it: "check", "follow" or nothing."""
        mf, wanted = self._mf, self._job.stability
        if wanted != "auto":
            return None if wanted == "off" else wanted
        if (risk := sign_of_risk(mf, second_order)) is None:
            return None
        self._reporter.note(f"Testing the stability, because of {risk}.")
        return "follow" if isinstance(mf, scf.uhf.UHF) and not mf.mol.spin else "check"

    def _work_done(self) -> dict[str, Any]:
        geometry = self._mf.lsfock_stores(self._mf.mol)
        for stored in geometry.stores.values():
            self._registry.gather_statistics(stored)
        builds = (build for stored in geometry.ledgers for build in stored.builds)
        return {
            "builds": sorted(builds, key=lambda build: build.finished),
            "statistics": [stored.statistics for stored in geometry.ledgers],
        }


def _open_store(mf: Any, with_guess: bool) -> tuple[Ledger, np.ndarray | None]:
    """The core Hamiltonian and the guess are made meanwhile: the set-up leaves cores idle."""
    if (pool := mf.lsfock_team.pool).size == 1:
        return mf.lsfock_integrals(mf.mol), None
    spare = max(lib.num_threads() - 1, 1)

    def start() -> tuple[np.ndarray, np.ndarray | None]:
        lib.num_threads(spare)  # for this thread alone
        return mf.get_hcore(), mf.get_init_guess(mf.mol, mf.init_guess) if with_guess else None

    with pool.meanwhile(start) as result:
        stored = mf.lsfock_integrals(mf.mol)
        with slow_if_large(mf._reporter(), mf.mol, "Making the core Hamiltonian and the guess"):
            core, guess = result()
    mf.get_hcore = lambda *_: core
    return stored, guess
