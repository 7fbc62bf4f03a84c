"""Whether an SCF solution is a minimum, and the way down from one that is not."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from pyscf import lib, scf
from pyscf.data import elements
from scipy.spatial.distance import cdist

from lsfock_gpu.runtime.reporting import Reporter
from lsfock_gpu.scf.convergence import Callback, descend
from lsfock_gpu.solvers.lowest import converge_roots, starts
from lsfock_gpu.solvers.singles import Singles, orbitals_of, response_of
from lsfock_gpu.solvers.subspace import Subspace
from lsfock_gpu.spelling import option

_METALS = {*range(21, 31), *range(39, 49), *range(57, 81), *range(89, 113)}
_FRONTIER, _SMALL_GAP, _ON_SITE = 4, 0.04, 0.55  # orbitals on each side; hartree
_NEIGHBOURS = 0.2  # the repulsion of orbitals within about 5 bohr
_SLOW_CYCLES = 30
_MOST_DESCENTS = 10
_ANGLES = 0.05, 0.15, 0.3, 0.5, 0.8, 1.1, 1.5
_RESIDUAL, _ROUNDS = 1e-3, 80


class _Hessian(NamedTuple):
    products: Callable[[np.ndarray, float], np.ndarray]  # of rows, to a tolerance
    diagonal: np.ndarray


def _is_unrestricted(mf: Any) -> bool:
    return isinstance(mf, scf.uhf.UHF)


def _has_small_gap(mf: Any) -> bool:
    """Between orbitals in the same place: the two ends of a long peptide do not mix.

    Exact exchange widens the gap by their repulsion, which is taken off by Ohno's formula.
    """
    filled, exchange = int((mf.mo_occ > 0).sum()), 1.0
    if isinstance(mf, scf.hf.KohnShamDFT):
        exchange = float(np.mean(mf._numint.rsh_and_hybrid_coeff(mf.xc)[1:]))
    first = max(filled - _FRONTIER, 0)
    gaps = mf.mo_energy[filled : filled + _FRONTIER] - mf.mo_energy[first:filled, None]
    if gaps.min(initial=np.inf) - exchange * _ON_SITE > _SMALL_GAP:
        return False
    frontier, positions = mf.mo_coeff[:, first : filled + _FRONTIER], mf.mol.atom_coords()
    shares = frontier * (mf.get_ovlp() @ frontier)
    on_atoms = np.abs([shares[start:end].sum(0) for *_, start, end in mf.mol.aoslice_by_atom()])
    holes, electrons = np.split(on_atoms / on_atoms.sum(0), [len(gaps)], axis=1)
    repulsion = (
        holes.T @ (cdist(positions, positions, "sqeuclidean") + _ON_SITE**-2) ** -0.5 @ electrons
    )
    together = (np.sqrt(holes.T) @ np.sqrt(electrons) > 0.3) | (repulsion > _NEIGHBOURS)
    return bool((together & (gaps - exchange * repulsion < _SMALL_GAP)).any())


def sign_of_risk(mf: Any, second_order: bool) -> str | None:
    mol = mf.mol
    if mol.spin or _is_unrestricted(mf):
        return "an open shell" if mol.spin else "an unrestricted singlet"
    if any(elements.charge(mol.atom_pure_symbol(n)) in _METALS for n in range(mol.natm)):
        return "a transition metal"
    if second_order or mf.cycles > _SLOW_CYCLES:
        return "slow convergence"
    return "a small gap" if _has_small_gap(mf) else None


def _of_singles(mf: Any, scale: float, solvent: Any, **kind: Any) -> _Hessian:
    singles = Singles(orbitals_of(mf.mo_energy, mf.mo_coeff, mf.mo_occ), mf.lsfock_team.pool)
    response = response_of(mf, solvent, hermi=1, with_nlc=False, **kind)
    return _Hessian(lambda *x: scale * singles.products(response, *x)[0], scale * singles.gaps)


def _internal_hessian(mf: Any) -> _Hessian:
    if not isinstance(mf, scf.rohf.ROHF):
        return _of_singles(mf, 2 if _is_unrestricted(mf) else 4, getattr(mf, "with_solvent", None))
    _, product, diagonal = mf.newton().gen_g_hop(mf.mo_coeff, mf.mo_occ)
    return _Hessian(lambda rows, _: np.array([2 * product(x).real for x in rows]), 2 * diagonal)


def _triplet_hessian(mf: Any) -> _Hessian:
    """For turning the two spins of a closed shell in opposite ways."""
    return _of_singles(mf, 1, None, singlet=False)


def _way_down(mf: Any, make_hessian: Callable[[Any], _Hessian]) -> np.ndarray | None:
    """The direction of the most negative curvature, if there is any."""
    solvent = getattr(mf, "with_solvent", None)
    with lib.temporary_env(solvent, equilibrium_solvation=True) if solvent else nullcontext():
        products, diagonal = make_hessian(mf)
        if not len(diagonal):
            return None
        space = Subspace(len(diagonal), lambda *x: [products(*x)])
        space.extend(starts(diagonal, 1))
        roots = converge_roots(space, diagonal, 1, _RESIDUAL, _ROUNDS)
    # A grid is not quite isotropic, so turning a degenerate orbital may gain a trifle.
    flat = 2e-4 if isinstance(mf, scf.hf.KohnShamDFT) else 1e-5
    return roots.right[0] @ space.vectors if roots.values[0] < -flat else None


def _turned(mf: Any, direction: np.ndarray) -> Any:
    def turn(orbitals: np.ndarray, occupations: np.ndarray, x: np.ndarray) -> np.ndarray:
        return orbitals @ scipy.linalg.expm(scf.hf.unpack_uniq_var(x, occupations))

    if not _is_unrestricted(mf):
        return turn(mf.mo_coeff, mf.mo_occ, direction)
    alpha = int((mf.mo_occ[0] > 0).sum() * (mf.mo_occ[0] == 0).sum())
    return np.array(list(map(turn, mf.mo_coeff, mf.mo_occ, np.split(direction, [alpha]))))


def _lowest_along(mf: Any, direction: np.ndarray, angles: tuple[float, ...]) -> Any:
    best, lowest, core = mf.mo_coeff, np.inf, mf.get_hcore()
    for angle in angles:
        orbitals = _turned(mf, angle * direction)
        if (energy := mf.energy_tot(mf.make_rdm1(orbitals, mf.mo_occ), core)) > lowest:
            break
        best, lowest = orbitals, energy
    return best


def judge_stability(mf: Any, follow: bool, callback: Callback, reporter: Reporter) -> bool | None:
    """Whether the solution that `mf` is left with is stable within its method."""
    angles: tuple[float, ...] = _ANGLES
    for descents in range(_MOST_DESCENTS + 1):
        direction = _way_down(mf, _internal_hessian)
        if direction is None or not follow or descents == _MOST_DESCENTS:
            break
        reporter.note(f"The solution at {mf.e_tot:.8f} Eh is unstable. Going down from it.")
        before, start = mf.e_tot, _lowest_along(mf, direction, angles)
        mf.cycles += descend(mf, start, mf.mo_occ, mf.max_cycle, callback)
        if not mf.converged:
            return None
        # From too near a flat saddle, the solver falls back onto it.
        angles = _ANGLES if mf.e_tot < before - 1e-6 else angles[2:] or angles
    if direction is not None:
        remedy = (
            f"Try another {option('guess')}."
            if follow
            else f"Use {option('stability', 'follow')} to go down to it."
        )
        reporter.warn(
            f"the solution is unstable: this method has a state of lower energy. {remedy}"
        )
    if not mf.mol.spin and not _is_unrestricted(mf) and _way_down(mf, _triplet_hessian) is not None:
        reporter.warn(
            "the restricted solution would fall to a lower energy as unrestricted. Put u before "
            f"the method, as in uhf or ub3lyp, or try another {option('multiplicity')}."
        )
    return direction is None
