"""The orbitals' response to many perturbations, and what it adds to second derivatives."""

from functools import partial
from typing import NamedTuple

import numpy as np

from lsfock_gpu.errors import BreakdownError
from lsfock_gpu.properties.singles import Singles
from lsfock_gpu.runtime.reporting import Reporter
from lsfock_gpu.solvers.linear import solve_systems
from lsfock_gpu.solvers.subspace import TOLERANCE
from lsfock_gpu.spelling import option
from lsfock_gpu.terms.term import Response

_LEAST_GAP = 0.1  # in the preconditioner
_SOFT = 1e-2  # hartree: a curvature that magnifies any error a hundredfold


class Perturbations(NamedTuple):
    """For each spin, [perturbation, orbital, filled orbital] at a fixed density."""

    fock: list[np.ndarray]
    overlap: list[np.ndarray]


class Relaxed(NamedTuple):
    derivatives: np.ndarray  # [perturbation, perturbation]: what the orbitals add
    turns: list[np.ndarray]  # as in `Perturbations`: each filled orbital's change


def _dots(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a.reshape(len(a), -1) @ b.reshape(len(b), -1).T


def solve(
    singles: Singles,
    response: Response,
    forces: np.ndarray,
    error: float,
    looser: float,
    reporter: Reporter,
) -> np.ndarray:
    """The x with (A + B) x = forces, so nearly that each x . forces is within about `error`."""
    task, gaps = "Response equations", np.maximum(singles.gaps, _LEAST_GAP)
    reporter.progress(task, 0)
    given = partial(singles.products, response), gaps, forces, error, looser
    found = solve_systems(*given, partial(reporter.progress, task))
    reporter.progress(task, 1)
    if found.error <= 100 * error:
        return found.solutions
    if found.least_curvature < _SOFT:
        raise BreakdownError(
            "the response equations did not converge, since the SCF solution is nearly unstable. "
            f"Try {option('stability', 'follow')}, or check the geometry and the multiplicity."
        )
    raise BreakdownError(
        "the response equations did not converge, even with the most precise products. "
        f"Try {option('anchor', 'off')}, or a basis with fewer diffuse functions."
    )


def relax(
    singles: Singles,
    response: Response,
    given: Perturbations,
    error: float,
    looser: float,
    reporter: Reporter,
) -> Relaxed:
    """A change in the overlap turns the filled orbitals among themselves, and that is known."""
    count, weight = len(given.fock[0]), singles.occupancy
    filled = [x.filled.shape[1] for x in singles.spins]
    turns, felt = ([np.zeros_like(x) for x in given.fock] for _ in range(2))
    for turn, overlap, n in zip(turns, given.overlap, filled, strict=True):
        turn[:, :n] = -overlap[:, :n] / 2
    for part in singles.stacks(int(np.flatnonzero(singles.join(turns).any(1)).max(initial=-1)) + 1):
        changes = singles.densities([x[part] for x in turns], True)
        for own, found in zip(
            felt, singles.elements(response(changes, TOLERANCE * looser), True), strict=True
        ):
            own[part] = found
    derivatives, forces = np.zeros((count, count)), []
    for spin, fock, overlap, own, n in zip(singles.spins, *given, felt, filled, strict=True):
        rest = fock - overlap * spin.filled_energies + own / 2
        half = _dots(overlap[:, :n], rest[:, :n])
        derivatives -= weight * (half + half.T)
        forces.append(-(rest + own / 2)[:, n:])
    force = singles.join(forces)
    found = solve(singles, response, force, error / (2 * weight), looser, reporter)
    half = found @ force.T
    for turn, own, n in zip(turns, singles.split(found), filled, strict=True):
        turn[:, n:] = own
    return Relaxed(derivatives - weight * (half + half.T), turns)
