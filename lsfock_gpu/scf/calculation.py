"""Carry out a job: the one way in for the command line."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from pyscf import gto, lib, scf

from lsfock_gpu.errors import LsfockError
from lsfock_gpu.fock.opening import for_rank
from lsfock_gpu.fock.stored import StoredIntegrals
from lsfock_gpu.runtime.reporting import Reporter
from lsfock_gpu.scf.adapter import attach
from lsfock_gpu.scf.environment import with_solvent, with_x2c
from lsfock_gpu.scf.excitations import check_excitations, excite
from lsfock_gpu.scf.job import Cycle, Job, Result
from lsfock_gpu.scf.methods import make_method
from lsfock_gpu.scf.orbitals import LastDensity, read_guess
from lsfock_gpu.scf.registry import StoreRegistry


class _Cycles:
    """PySCF's callback. Reports each cycle, and keeps the density for a run to resume from."""

    def __init__(
        self,
        stores: dict[float, StoredIntegrals],
        report: Callable[[Cycle], None],
        last: LastDensity | None,
    ) -> None:
        self._stores, self._report, self._last = stores, report, last
        self._seen: dict[float, int] = {}
        self.count, self.change, self._xc_seconds = 0, 0.0, 0.0

    def __call__(self, state: dict[str, Any]) -> None:
        builds, whole = [], 0
        for omega, stored in self._stores.items():
            # In the first cycle, half of the builds were the guess's.
            new = stored.builds[self._seen.get(omega, len(stored.builds) // 2) :]
            counts = (build.integrals_used for build in stored.builds)
            whole += len(new) * max(sum(rank.nonzero for rank in stored.statistics), *counts)
            builds += new
            self._seen[omega] = len(stored.builds)
        self.count, self.change = self.count + 1, state["e_tot"] - state["last_hf_e"]
        if (xc := _xc_seconds(state["mf"])) is not None:
            xc, self._xc_seconds = xc - self._xc_seconds, xc
        self._report(Cycle(self.count, state["e_tot"], self.change, builds, whole, xc))
        if self._last:
            self._last.write(state["dm"])


def make_solver(job: Job, mol: gto.Mole) -> tuple[Any, str]:
    """The plain PySCF object, and the method's name in a report."""
    mf, name = make_method(mol, job.method, job.grid)
    mf.conv_tol, mf.max_cycle, mf.level_shift = job.conv_tol, job.max_cycles, job.level_shift
    if job.excited_states:
        check_excitations(mf, job.excited_states)
    if job.x2c:
        mf, name = with_x2c(mf), f"{name} X2C"
    if job.solvent is not None:
        mf = with_solvent(mf, job.solvent)
        name += f" PCM({mf.with_solvent.eps:g})"
    return mf, name


def _xc_seconds(mf: Any) -> float | None:
    return mf._numint.integrator.seconds if isinstance(mf, scf.hf.KohnShamDFT) else None


class Calculation:
    """Bad input is refused by the constructor, and all work is done by `solve`."""

    def __init__(
        self, job: Job, mol: gto.Mole, registry: StoreRegistry, reporter: Reporter
    ) -> None:
        self._job, self._registry, self._reporter = job, registry, reporter
        mf, self.method = make_solver(job, mol)
        self._given = read_guess(mf, job.guess) if job.guess else None
        self.mf = attach(mf, registry, job.algorithm, job.refine)

    def solve(self, report: Callable[[Cycle], None]) -> Result:
        mf, folder = self.mf, for_rank(self._registry.options, 0).store
        stores = mf.lsfock_stores(mf.mol).stores  # any refusal of the threshold or size comes first
        last = None
        if folder:
            last = LastDensity(folder, mf, f"{self.method} {self._job.grid}", self._reporter)
        resuming = last is not None and not self._job.guess and last.exists()
        stored, guess = _open_store(mf, with_guess=self._given is None and not resuming)
        if any(rank.reused for rank in stored.statistics):
            self._reporter.note(f"Reusing the store in {self._registry.options.store}.")
        if guess is None:
            guess = last.read() if last and resuming else self._given
        if not (stored.kept and stored.kept.store.writable):
            last = None
        mf.callback = cycles = _Cycles(stores, report, last)
        try:
            mf.kernel(guess)
        except np.linalg.LinAlgError as error:
            raise LsfockError(
                f"the SCF broke down ({error}). Try another --guess or a --level-shift."
            ) from error
        if last and mf.converged:
            last.remove()
        job, states = self._job, None
        if job.excited_states and mf.converged:
            states = excite(mf, job.excited_states, job.tda, job.max_cycles, self._reporter)

        for each in stores.values():
            self._registry.gather_statistics(each)
        builds = (build for each in stores.values() for build in each.builds)
        return Result(
            mf=mf,
            method=self.method,
            # What is left to converge is about the last change; sums of doubles set a floor.
            error_estimate=float(mf.error_estimate + abs(cycles.change) + 4e-15 * abs(mf.e_tot)),
            threshold=stored.threshold,
            builds=sorted(builds, key=lambda build: build.finished),
            statistics=[each.statistics for each in stores.values()],
            xc_seconds=_xc_seconds(mf) or 0.0,
            excited_states=states,
        )


def _open_store(mf: Any, with_guess: bool) -> tuple[StoredIntegrals, np.ndarray | None]:
    """The core Hamiltonian and the guess are made meanwhile: the set-up leaves cores idle."""
    if (spare := lib.num_threads() - 1) < 1:
        return mf.lsfock_integrals(mf.mol, 0.0), None
    # OpenMP keeps a thread count for the calling thread alone.
    aside = ThreadPoolExecutor(1, initializer=lib.num_threads, initargs=(spare,))
    try:
        hcore = aside.submit(mf.get_hcore)
        guess = aside.submit(mf.get_init_guess, mf.mol, mf.init_guess) if with_guess else None
        stored = mf.lsfock_integrals(mf.mol, 0.0)
        known = hcore.result()
        mf.get_hcore = lambda *_: known
        return stored, guess.result() if guess else None
    finally:
        aside.shutdown(cancel_futures=True)
