"""Whether an SCF solution is a minimum, and the way down from one that is not."""

from dataclasses import replace

import numpy as np
from pyscf.data import elements
from scipy.spatial.distance import cdist

from lsfock_gpu.fock.accuracy import Accuracy
from lsfock_gpu.scf.curvature import OrbitalHessian
from lsfock_gpu.scf.loop import Report, solve
from lsfock_gpu.scf.newton import Newton
from lsfock_gpu.scf.orbitals import MolecularOrbitals
from lsfock_gpu.scf.solution import Guess, Solution
from lsfock_gpu.solvers.lowest import converge_roots, starts
from lsfock_gpu.solvers.subspace import Subspace
from lsfock_gpu.spelling import option
from lsfock_gpu.terms.hamiltonian import Hamiltonian, Spin
from lsfock_gpu.terms.term import Trial

_METALS = {*range(21, 31), *range(39, 49), *range(57, 81), *range(89, 113)}
_SMALL_GAP, _ON_SITE = 0.04, 0.55  # hartree
_NEIGHBOURS = 0.2  # the repulsion of orbitals within about 5 bohr
_SLOW_CYCLES = 30
_MOST_DESCENTS = 10
_ANGLES = 0.05, 0.15, 0.3, 0.5, 0.8, 1.1, 1.5
_RESIDUAL, _ROUNDS = 1e-3, 80
_CLEARLY_STABLE = 0.05  # a curvature whose sign a model of J and K cannot get wrong


def _has_small_gap(hamiltonian: Hamiltonian, solution: Solution) -> bool:
    """Between orbitals in the same place: the two ends of a long peptide do not mix.

    Exact exchange widens the gap by their repulsion, which is taken off by Ohno's formula.
    """
    (filled, empty, frontier), mol = solution.frontier, solution.mol
    gaps, exchange = empty - filled[:, None], float(np.mean(hamiltonian.exchange[:2]))
    if gaps.min(initial=np.inf) - exchange * _ON_SITE > _SMALL_GAP:
        return False
    positions = mol.atom_coords()
    shares = frontier * (hamiltonian.overlap @ frontier)
    on_atoms = np.abs([shares[start:end].sum(0) for *_, start, end in mol.aoslice_by_atom()])
    holes, electrons = np.split(on_atoms / on_atoms.sum(0), [len(gaps)], axis=1)
    repulsion = (
        holes.T @ (cdist(positions, positions, "sqeuclidean") + _ON_SITE**-2) ** -0.5 @ electrons
    )
    together = (np.sqrt(holes.T) @ np.sqrt(electrons) > 0.3) | (repulsion > _NEIGHBOURS)
    return bool((together & (gaps - exchange * repulsion < _SMALL_GAP)).any())


def sign_of_risk(hamiltonian: Hamiltonian, solution: Solution, second_order: bool) -> str | None:
    mol = solution.mol
    if mol.spin or solution.spin is Spin.UNRESTRICTED:
        return "an open shell" if mol.spin else "an unrestricted singlet"
    if any(elements.charge(mol.atom_pure_symbol(n)) in _METALS for n in range(mol.natm)):
        return "a transition metal"
    if second_order or solution.cycles > _SLOW_CYCLES:
        return "slow convergence"
    return "a small gap" if _has_small_gap(hamiltonian, solution) else None


def _way_down(
    hamiltonian: Hamiltonian, solution: Solution, triplet: bool = False
) -> tuple[OrbitalHessian, np.ndarray] | None:
    """The direction of the most negative curvature, if there is any."""
    given, vectors = (solution.orbitals, solution.densities, solution.focks), None
    for rough in (True, False):
        hessian = OrbitalHessian(hamiltonian, *given, Trial(triplet=triplet, rough=rough))
        if not len(hessian.diagonal):
            return None
        space = Subspace(len(hessian.diagonal), hessian.products)
        space.extend(starts(hessian.diagonal, 1) if vectors is None else vectors)
        roots = converge_roots(space, hessian.diagonal, 1, _RESIDUAL, _ROUNDS)
        vectors = roots.right @ space.vectors
        if roots.values[0] > _CLEARLY_STABLE or hamiltonian.integrals.plan.serves_response:
            break
    # A grid is not quite isotropic, so turning a degenerate orbital may gain a trifle.
    flat = (2e-4 if "functional" in solution.energies else 1e-5) * (4 if triplet else 1)
    return (hessian, roots.right[0] @ space.vectors) if roots.values[0] < -flat else None


def _lowest_along(
    hamiltonian: Hamiltonian,
    hessian: OrbitalHessian,
    direction: np.ndarray,
    angles: tuple[float, ...],
) -> MolecularOrbitals:
    lowest = np.inf
    for angle in angles:
        orbitals = hessian.turned(angle * direction)
        if (
            energy := hamiltonian.energy(orbitals.densities(hamiltonian.spin, hamiltonian.pool))
        ) > lowest:
            break
        best, lowest = orbitals, energy
    return best


def judge_stability(
    hamiltonian: Hamiltonian, solution: Solution, follow: Accuracy | None, report: Report
) -> tuple[Solution, bool | None, bool | None]:
    """The solution at which any descents end, whether it is stable within its method, and
    whether a closed shell would be lower as unrestricted."""
    reporter = hamiltonian.integrals.reporter
    angles: tuple[float, ...] = _ANGLES
    for descents in range(_MOST_DESCENTS + 1):
        down = _way_down(hamiltonian, solution)
        if down is None or not follow or descents == _MOST_DESCENTS:
            break
        reporter.note(f"The solution at {solution.energy:.8f} Eh is unstable. Going down from it.")
        before, start = solution, _lowest_along(hamiltonian, *down, angles)
        guess = Guess(start.densities(solution.spin, hamiltonian.pool))
        solution = solve(hamiltonian, guess, follow, Newton(hamiltonian, start), report)
        counts = {x: getattr(before, x) + getattr(solution, x) for x in ("cycles", "anchors")}
        if not (solution := replace(solution, **counts)).converged:
            return solution, None, None
        # From too near a flat saddle, the solver falls back onto it.
        angles = _ANGLES if solution.energy < before.energy - 1e-6 else angles[2:] or angles
    if down is not None:
        remedy = (
            f"Try another {option('guess')}."
            if follow
            else f"Use {option('stability', 'follow')} to go down to it."
        )
        reporter.warn(
            f"the solution is unstable: this method has a state of lower energy. {remedy}"
        )
    is_closed = solution.spin is Spin.CLOSED
    if is_lower := bool(_way_down(hamiltonian, solution, triplet=True)) if is_closed else None:
        reporter.warn(
            "the restricted solution would fall to a lower energy as unrestricted. Put u before "
            f"the method, as in uhf or ub3lyp, or try another {option('multiplicity')}."
        )
    return solution, down is None, is_lower
