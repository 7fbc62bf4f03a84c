"""The course of an SCF on an object of `apply`: which loop runs it, and its error estimate."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from pyscf import lib

from lsfock_gpu.adapter import in_core, plain
from lsfock_gpu.adapter.admission import inner_solver, is_fitted
from lsfock_gpu.adapter.carrier import Demand
from lsfock_gpu.adapter.copying import Changes
from lsfock_gpu.adapter.guest import FixedAnchors
from lsfock_gpu.adapter.translation import exact_exchange, orbitals_of, spin_of
from lsfock_gpu.scf.carrying import FAR, Carried
from lsfock_gpu.scf.diis import has_one_state
from lsfock_gpu.scf.solution import lowest_of

if TYPE_CHECKING:
    from lsfock_gpu.adapter.mixin import StoredSCF


def run_scf(mf: "StoredSCF", pyscfs: Callable[..., Any], dm0: Any, named: dict[str, Any]) -> None:
    """`pyscfs` is PySCF's own `scf`, and `named` are further arguments for it."""
    registry, changes = mf._lsfock.registry, Changes(mf)
    dm0, *others = _starts(mf, dm0)

    def work() -> Any:
        in_core.refuse_if_custom(mf)
        if not named and plain.is_plain(mf, dm0):
            mf.dump_flags()
            mf.build(mf.mol)
            solutions = [plain.solve_plain(mf, start) for start in (dm0, *others)]
            plain.take_solution(mf, solution := lowest_of(solutions, mf._reporter()))
            mf._lsfock_estimate = solution.error_estimate
            mf._finalize()
        elif is_fitted(mf) or mf.max_cycle <= 0:  # no model may stand in for a guess's energy
            pyscfs(dm0, **named)
        else:
            _in_pyscfs_loop(mf, partial(pyscfs, **named), dm0)
        return changes.collect() if registry.ranks.size > 1 else None

    changed = registry.lead(work)
    if registry.ranks.rank:
        changes.take(changed)
    mf._lsfock_eri_due, mf._lsfock_solved = True, (mf.mol.atom_coords(), mf.mo_coeff)


def _without_rows(coefficients: Any) -> tuple[int, ...]:
    """The shape that their occupations have."""
    return np.shape(coefficients)[:-2] + np.shape(coefficients)[-1:]


def _starts(mf: "StoredSCF", dm0: Any) -> list[Any]:
    """A scanner forgets its orbitals, and hands over their density. That is no user's guess."""
    if not isinstance(mf, lib.SinglePointScanner) or mf.mo_coeff is not None:
        return _carried_on(mf) if dm0 is None else [dm0]
    last = mf._lsfock_solved and mf._lsfock_solved[1]
    if last is None or dm0 is None or _without_rows(last) != np.shape(mf.mo_occ):
        return [dm0]
    if not np.array_equal(dm0, mf.make_rdm1(last, mf.mo_occ)):
        return [dm0]
    mf.mo_coeff = last
    starts, mf.mo_coeff = _carried_on(mf), None
    return starts


def _carried_on(mf: "StoredSCF") -> list[Any]:
    """The last orbitals are turned with the molecule. After a jump they are dropped, or checked."""
    if mf.mo_coeff is None or mf.mo_occ is None:
        return [None]
    last, mol, spin = mf._lsfock_solved[0] if mf._lsfock_solved else None, mf.mol, spin_of(mf)
    fits = (
        last is not None
        and last.shape == (mol.natm, 3)
        and np.shape(mf.mo_coeff)[-2:-1] == (mol.nao,)
    )
    if last is None or not fits or mf.max_cycle <= 0 or mf.mo_energy is None:
        return [mf.make_rdm1()]
    unturned = Carried(last, orbitals_of(mf))
    if (carried := unturned.turned_to(mol)) is not unturned:
        mf.mo_coeff = carried.orbitals.as_in_pyscf()[1]
    if carried.distance(mol) < FAR:
        return [mf.make_rdm1()]
    starts = [] if has_one_state(mol, spin) else [mf.make_rdm1()]
    mf.mo_coeff = None
    return [*starts, None]


def _in_pyscfs_loop(mf: "StoredSCF", solve: Callable[[Any], Any], dm0: Any) -> None:
    integrals, allowed = mf.lsfock_stores(mf.mol), plain.accuracy_of(mf).model_error(mf.mol)
    if is_near := plain.is_plain_but_symmetric(mf, dm0):  # PySCF then only adapts the orbitals
        dm0 = plain.solve_plain(mf, dm0, is_heard=False).densities[0]
    stored = integrals.store_for(float(mf.mol.omega or 0), exact_exchange(mf).share)
    anchors = FixedAnchors(mf, allowed)
    with mf._lsfock.carrier.carrying(Demand(), anchors):
        if stored and integrals.plan.anchored:
            anchors.converge(solve, dm0, is_near)
        else:
            solve(dm0)
    mf._lsfock_estimate = finish_energy(
        mf, error if (error := anchors.error()) <= allowed else np.inf
    )
    mf._finalize()


def finish_energy(mf: "StoredSCF", model_error: float = 0.0) -> float | None:
    """Make `e_tot` as accurate as was asked for, and return its error estimate."""
    exact = inner_solver(mf)
    if is_fitted(exact) or not hasattr(type(exact), "lsfock_stores"):
        return None
    dm, refining = mf.make_rdm1(), bool(mf._lsfock.refine and mf.converged)
    if refining or np.isinf(model_error):
        with exact._lsfock.carrier.carrying(Demand(refined=refining), None):
            mf.e_tot, model_error = exact.energy_tot(dm, vhf=exact.get_veff(exact.mol, dm)), 0.0

    def estimate() -> float | None:
        integrals = exact._lsfock_geometry
        if not (integrals and integrals.ledgers and integrals.matches(exact.mol)):
            return None
        return integrals.energy_error(np.asarray(dm), refining) + model_error

    return mf.lsfock_lead(estimate)


def made_orthonormal(mo_coeff: Any, overlap: np.ndarray) -> np.ndarray | None:
    """The orbitals after Löwdin's step; None if they need none."""
    spins = np.reshape(mo_coeff, (-1, *np.shape(mo_coeff)[-2:]))
    metrics = [np.linalg.eigh(x.conj().T @ overlap @ x) for x in spins]
    noise = 1e-13 * np.abs(spins).max() ** 2  # in a nearly dependent basis
    if max(np.abs(values - 1).max() for values, _ in metrics) < 1e-7 + noise:
        return None
    mended = [
        x @ (vectors / np.sqrt(values)) @ vectors.conj().T
        for x, (values, vectors) in zip(spins, metrics, strict=True)
    ]
    return np.reshape(mended, np.shape(mo_coeff))
