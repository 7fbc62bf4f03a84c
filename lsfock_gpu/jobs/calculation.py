"""Carry out a job at one geometry or many: the SCF, and then what is asked of its solution."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from pyscf import gto

from lsfock_gpu.errors import BreakdownError, LsfockError
from lsfock_gpu.fock.accuracy import Accuracy
from lsfock_gpu.fock.registry import StoreRegistry
from lsfock_gpu.fock.store_plan import for_rank
from lsfock_gpu.jobs import frequencies
from lsfock_gpu.jobs.job import Cycle, Job, Result
from lsfock_gpu.jobs.method import Method
from lsfock_gpu.jobs.orbitals import LastDensity, read_guess
from lsfock_gpu.properties import hessian
from lsfock_gpu.properties.excitations import excite
from lsfock_gpu.properties.forces import gradient
from lsfock_gpu.properties.stability import judge_stability, sign_of_risk
from lsfock_gpu.runtime.reporting import Reporter
from lsfock_gpu.scf.diis import Diis
from lsfock_gpu.scf.extrapolation import Trail
from lsfock_gpu.scf.guess import carried_densities
from lsfock_gpu.scf.loop import solve
from lsfock_gpu.scf.newton import DiisThenNewton
from lsfock_gpu.scf.solution import Guess, Solution, State
from lsfock_gpu.spelling import option
from lsfock_gpu.terms.hamiltonian import Hamiltonian, Spin

_FORCES_RESIDUAL = 0.15  # of the usual one: it reaches forces in first order
_TIGHT = 1e-11


def _xc_seconds(hamiltonian: Hamiltonian) -> float | None:
    """The terms on a grid share one clock."""
    clocks = (getattr(term, "integrator", None) for term in hamiltonian.terms)
    return next((clock.seconds for clock in clocks if clock), None)


class _Cycles:
    """Reports each cycle, and keeps the density for a run to resume from."""

    def __init__(
        self, hamiltonian: Hamiltonian, report: Callable[[Cycle], None], last: LastDensity | None
    ) -> None:
        self._hamiltonian, self._report, self._last = hamiltonian, report, last
        self._seen: dict[str, int] = {}
        self._count, self._xc_seconds = 0, 0.0

    def __call__(self, cycle: int, state: State, last: State) -> None:
        builds, whole = [], 0
        for ledger in self._hamiltonian.integrals.ledgers:
            new = ledger.builds[self._seen.get(ledger.key, 0) :]
            counts = (build.integrals_used for build in ledger.builds)
            from_store = sum(build.integrals_used > 0 for build in new)  # an anchor uses none
            whole += from_store * max(sum(rank.nonzero for rank in ledger.statistics), *counts, 0)
            builds += new
            self._seen[ledger.key] = len(ledger.builds)
        if (xc := _xc_seconds(self._hamiltonian)) is not None:
            xc, self._xc_seconds = xc - self._xc_seconds, xc
        if cycle:
            self._count += 1
            self._report(
                Cycle(self._count, state.energy, state.energy - last.energy, builds, whole, xc)
            )
            if self._last:
                self._last.write(state.densities)


class Calculation:
    """Bad input is refused by the constructor. `solve` does the work, at one geometry or many.

    A later stage that fails costs none of the earlier ones: the result then has its `failure`.
    """

    def __init__(
        self, job: Job, mol: gto.Mole, registry: StoreRegistry, reporter: Reporter
    ) -> None:
        self._job, self._registry, self._reporter = job, registry, reporter
        self.method, self._mol = Method(job, mol, reporter), mol
        self._guess = read_guess(job.guess, mol, self.method.spin)
        self._solved: tuple[Hamiltonian, Solution] | None = None
        self._trail, self._looser, self.gradients = Trail(), 1.0, 0
        self._moved = self._stability_matters = False
        self._needs_forces = job.needs_forces

    def move_to(self, mol: gto.Mole, looser: float = 1.0) -> None:
        """The next `solve` starts from the last densities, and may be `looser` than the job."""
        if self._solved and self._solved[1].converged:
            self._guess, self._moved = self._trail.guess(self._solved[1], mol), True
        self._mol, self._looser, self._solved, self._needs_forces = mol, looser, None, True

    def lead(self, work: Callable[[], Result]) -> Result:
        """Within this, the libraries keep to our number of threads."""
        return self._registry.lead(work)

    def run(self, report: Callable[[Cycle], None] = lambda _: None) -> Result:
        """The whole job, at one geometry."""
        return self.lead(lambda: self.conclude(self.solve(report)))

    @property
    def _last(self) -> tuple[Hamiltonian, Solution]:
        assert self._solved is not None
        return self._solved

    def _accuracy(self) -> Accuracy:
        job = self._job
        energy = self._looser * (
            min(job.conv_tol, _TIGHT) if job.convergence == "tight" else job.conv_tol
        )
        residual = energy**0.5 * (_FORCES_RESIDUAL if self._needs_forces else 1)
        return Accuracy(energy, residual, job.max_cycles, job.refine, job.algorithm != "total")

    def _start(self) -> tuple[Hamiltonian, Guess, LastDensity | None]:
        """Open the store. Also returns where to keep the densities of the cycles."""
        folder, last, dms = for_rank(self._registry.options, 0).store, None, self._guess
        if folder and not self._moved:
            problem = f"{self.method.name} {self._job.grid}"
            last = LastDensity(folder, self._mol, self.method.spin, problem, self._reporter)
            dms = dms if self._job.guess else last.read()
        hamiltonian, guess = self.method.prepare(self._mol, self._registry, dms, self._looser)
        stored = hamiltonian.integrals.stores.get(0.0)
        if stored and any(rank.reused for rank in stored.statistics):
            self._reporter.note(f"Reusing the store in {self._registry.options.store}.")
        return (
            hamiltonian,
            guess,
            last if stored and stored.kept and stored.kept.store.writable else None,
        )

    def solve(self, report: Callable[[Cycle], None] = lambda _: None) -> Result:
        """The SCF, and the gradient if the job has one."""
        (hamiltonian, guess, last), accuracy = self._start(), self._accuracy()
        cycles = _Cycles(hamiltonian, report, last)
        stepper = DiisThenNewton(hamiltonian, accuracy, self._job.level_shift)
        try:
            self._solved = hamiltonian, solve(hamiltonian, guess, accuracy, stepper, cycles)
        except np.linalg.LinAlgError as error:
            raise BreakdownError(
                f"the SCF broke down ({error}). Try another {option('guess')} or a "
                f"{option('level_shift')}."
            ) from error
        second_order = stepper.has_stalled
        del stepper  # with all that DIIS remembers
        result = Result(method=self.method.name, second_order=second_order, **self._state())
        wanted = self._stability(second_order) if result.solution.converged else None
        if wanted == "follow" or (wanted and not self._moved):  # `conclude` checks the last
            self._stability_matters = True
            result = self._with(
                result, "the test of stability", lambda: self._stable(wanted == "follow", cycles)
            )
        if last and result.solution.converged:
            last.remove()
        if self._job.needs_forces and result.solution.converged:
            result = self._with(result, "the gradient", self._gradient)
        return result

    def conclude(self, result: Result, with_hessian: bool = True) -> Result:
        """Add to the last `solve` what only the final geometry needs."""
        if not result.solution.converged:
            return result
        unchecked = self._moved and result.stable is None
        if unchecked and (self._stability_matters or self._stability(result.second_order)):
            result = self._with(
                result, "the test of stability", lambda: self._stable(False, lambda *_: None)
            )
        if self._job.excited_states:
            result = self._with(result, "the excited states", self._excited_states)
        return self.with_hessian(result) if self._job.frequencies and with_hessian else result

    def with_hessian(self, result: Result) -> Result:
        """Of the last `solve`. Its builds count as its own time."""
        if result.hessian or (forces := result.gradient) is None:
            return result
        return self._with(result, "the Hessian", lambda: self._hessian(forces))

    def _with(self, result: Result, stage: str, work: Callable[[], dict[str, Any]]) -> Result:
        try:
            return replace(result, **work())
        except LsfockError as error:
            failure: Exception = error
        except MemoryError:
            failure = LsfockError(
                f"{stage} ran out of memory. Use a smaller {option('cache')} or basis."
            )
        except np.linalg.LinAlgError as error:
            failure = BreakdownError(
                f"{stage} broke down ({error}). Check the geometry and the basis."
            )
        return replace(result, failure=result.failure or failure.with_traceback(None))

    def _state(self) -> dict[str, Any]:
        """The fields of a result that tell of the solution and the work so far."""
        hamiltonian, solution = self._last
        integrals = hamiltonian.integrals
        for stored in integrals.stores.values():
            self._registry.gather_statistics(stored)
        return {
            "solution": solution,
            "dipole": self.method.dipole(solution),
            "pool": hamiltonian.pool,
            "threshold": integrals.ledgers[0].threshold,
            "builds": integrals.builds,
            "statistics": [ledger.statistics for ledger in integrals.ledgers],
            "xc_seconds": _xc_seconds(hamiltonian) or 0.0,
        }

    def _stability(self, second_order: bool) -> str | None:
        """What to do about it: "check", "follow" or nothing."""
        if (wanted := self._job.stability) != "auto":
            return None if wanted == "off" else wanted
        if (risk := sign_of_risk(*self._last, second_order)) is None:
            return None
        self._reporter.note(f"Testing the stability, because of {risk}.")
        return "follow" if self.method.spin is Spin.UNRESTRICTED and not self._mol.spin else "check"

    def _stable(self, follow: bool, report: Callable[[int, State, State], None]) -> dict[str, Any]:
        solution, stable = judge_stability(
            *self._last, self._accuracy() if follow else None, report
        )
        self._solved = self._last[0], solution
        return {"stable": stable, **self._state()}

    def _excited_states(self) -> dict[str, Any]:
        job = self._job
        states = excite(*self._last, job.excited_states or 0, job.tda, job.triplets, job.max_cycles)
        return {"excited_states": states, **self._state()}

    def forces(self) -> np.ndarray:
        """The gradient of the last `solve`."""
        self.gradients += 1
        return self._registry.lead(lambda: gradient(*self._last))

    def _gradient(self) -> dict[str, Any]:
        start = time.perf_counter()
        return {"gradient": self.forces(), "gradient_seconds": time.perf_counter() - start}

    def hessian_cost(self) -> float:
        """Of a rough one, in gradients. Infinite where it is too dear to steer a search."""
        is_slow = self._last[0].lacks_hessian or self._job.solvent is not None
        return np.inf if is_slow else frequencies.rough_cost(self._mol, self.method.needs.spins)

    def _displaced(self, mol: gto.Mole) -> np.ndarray | None:
        solution, asked = self._last[1], self._accuracy()
        start = carried_densities(solution.orbitals, solution.spin, mol)
        hamiltonian, guess = self.method.prepare(mol, self._registry, start)
        tolerances = min(asked.energy, hessian.DISPLACED_ENERGY), hessian.DISPLACED_RESIDUAL
        accuracy = Accuracy(*tolerances, max(asked.max_cycles, 100), False, asked.by_changes)
        moved = solve(hamiltonian, guess, accuracy, Diis(hamiltonian, accuracy.max_cycles))
        self.gradients += 1
        return (
            np.vstack([gradient(hamiltonian, moved), self.method.dipole(moved)])
            if moved.converged
            else None
        )

    def second_derivatives(self, rough: bool) -> hessian.SecondDerivatives:
        """Of the last `solve`. `rough` ones only steer a search."""
        (hamiltonian, solution), mol = self._last, self._mol
        if mol.natm == 1:  # which has nothing to vibrate
            return hessian.SecondDerivatives(np.zeros((1, 1, 3, 3)), mol.charge * np.eye(3)[None])
        if cause := hamiltonian.lacks_hessian:
            return hessian.hessian_by_differences(mol, self._displaced, cause, self._reporter)
        return hessian.analytic_hessian(
            hamiltonian, solution, looser=frequencies.ROUGH if rough else 1.0
        )

    def _hessian(self, forces: np.ndarray) -> dict[str, Any]:
        start, derivatives = time.perf_counter(), self.second_derivatives(False)
        record = frequencies.hessian_record(self._last[1], self.method.name, forces, derivatives)
        return {"hessian": record, "hessian_seconds": time.perf_counter() - start}
