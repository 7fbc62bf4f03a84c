"""The error budget: what is asked of an SCF, and what the basis's conditioning makes of that.

An error in the integrals reaches the orbitals divided by `smallest`, the least eigenvalue of the
overlap matrix. So each threshold and tolerance here is a function of it.
"""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass

import numpy as np
from pyscf import gto
from pyscf.scf import hf

from lsfock_gpu.errors import InputError
from lsfock_gpu.options import DEFAULT_THRESHOLD
from lsfock_gpu.runtime.progress import kernels_shown
from lsfock_gpu.runtime.reporting import Reporter
from lsfock_gpu.runtime.threads import ThreadPool
from lsfock_gpu.spelling import option

LARGE = 1000  # functions from which dense algebra takes seconds
_LARGE_ATOMS, _USUAL_ELECTRONS = 250, 600
SHORTCUTS_FROM = 150  # functions; with fewer, no shortcut repays its set-up
MARGIN = 2.0  # of a printed estimate over a likely error, which one job in ten would pass
LEAST_MODEL_ERROR = 1e-11  # hartree; below it, an anchor's own noise is as large
_USUAL_SIZE = 100  # the sum of D^2 for each electron, at most; it is mostly 1 or 2


@dataclass(frozen=True)
class Accuracy:
    """What is asked of one SCF."""

    energy: float  # its last change, in hartree
    residual: float  # the norm of the orbital gradient
    max_cycles: int = 100
    refine: bool = False  # the last energy comes from unrounded integrals
    by_changes: bool = True  # only the change in the density is contracted

    def model_error(self, mol: gto.Mole) -> float:
        """What a model of J and K may leave in the energy: about as much as rounding does.

        In a large molecule that is so much for each electron.
        """
        size = max(mol.nelectron / _USUAL_ELECTRONS, 1) if is_large(mol) else 1
        return float(np.clip(30 * self.energy, LEAST_MODEL_ERROR, 3e-8)) * size


def is_large(mol: gto.Mole) -> bool:
    """As a protein is: its store gives only K, its J is not fitted, and its steps are lean."""
    return mol.natm > _LARGE_ATOMS


def slow_if_large(reporter: Reporter, mol: gto.Mole, task: str) -> AbstractContextManager[object]:
    return reporter.busy(task) if mol.nao_nr() > LARGE else nullcontext()


def shown_if_large(
    reporter: Reporter, mol: gto.Mole, pool: ThreadPool, task: str
) -> AbstractContextManager[object]:
    """Around a step whose time is that of its kernels."""
    return kernels_shown(pool, reporter, task) if mol.nao_nr() > LARGE else nullcontext()


def _smallest_by_lanczos(overlap: np.ndarray) -> float:
    """To about a percent, or 0 for a singular matrix."""
    from scipy.linalg import cho_factor, cho_solve
    from scipy.sparse.linalg import LinearOperator, eigsh

    try:
        factor = cho_factor(overlap, check_finite=False)
    except np.linalg.LinAlgError:
        return 0.0
    inverse = LinearOperator(overlap.shape, lambda x: cho_solve(factor, x, check_finite=False))
    start = np.random.default_rng(0).normal(size=len(overlap))
    return float(1 / eigsh(inverse, 1, v0=start, tol=1e-2, return_eigenvectors=False)[0])


def smallest_overlap_eigenvalue(mol: gto.Mole) -> tuple[float, int]:
    """The smallest that PySCF keeps, and how many it drops as linearly dependent."""
    overlap = mol.intor_symmetric("int1e_ovlp")
    floor = hf.overlap_zero_eigenvalue_threshold if hf.remove_overlap_zero_eigenvalue else 0
    if len(overlap) > LARGE and (smallest := _smallest_by_lanczos(overlap)) > 10 * floor:
        return smallest, 0
    values = np.linalg.eigvalsh(overlap)
    return float(values[values > floor].min()), int((values <= floor).sum())


def decade_below(x: float) -> float:
    return max(float(f"1e{int(np.floor(np.log10(x)))}"), 1e-14)


def harmless_error(smallest: float) -> float:
    """In an integral: it moves no orbital by more than 1e-5, and so no energy by 1e-10."""
    return min(DEFAULT_THRESHOLD, 1e-5 * smallest)


def default_threshold(smallest: float) -> float:
    return decade_below(harmless_error(smallest))


def bearable_threshold(smallest: float) -> float:
    """The coarsest on which an SCF cannot collapse.

    In the least eigenvalue's own direction, rounding is divided by it twice. That digs the hole
    which an SCF would fall into.
    """
    return max(min(1e-3 * smallest, 100 * smallest**2), default_threshold(smallest))


def undamped_threshold(smallest: float) -> float:
    """The coarsest that is a good model as it stands: its hole is a hundredth as deep."""
    return max(min(5e-4 * smallest, smallest**2), default_threshold(smallest))


def response_threshold(smallest: float) -> float:
    """The coarsest on which no false state appears, and a Hessian seldom needs a finer one.

    Response has the SCF's own curvature, and so its hole. Short of that, a state's error is 1e-7.
    """
    return max(float(f"{min(3e-3 * smallest, 30 * smallest**2):.0e}"), default_threshold(smallest))


def product_tolerance(tolerance: float, changes: np.ndarray, smallest: float) -> float:
    """In the basis functions, for products that are to be within `tolerance` in the orbitals.

    Noise grows with the size of the trial densities, and again on the way back to the orbitals.
    """
    size = np.sqrt(np.einsum("...ij,...ij", changes.real, changes.real).max(initial=0))
    return tolerance / max(float(size) / np.sqrt(smallest) / 300, 1.0)


def squared_size(dm: np.ndarray, functions: int) -> float:
    """The sum of |D|^2 over the total density, or twice that over spin blocks if that is more."""
    return float(np.vdot(dm, dm).real) * (1 if dm.size == functions**2 else 2)


def rounding_error(dm: np.ndarray, functions: int, size: float, precision: float) -> float:
    """Nearly two standard deviations of the energy of a density with this `squared_size`.

    Integrals that symmetry makes equal are rounded alike, so their errors do not average out.
    Equal diagonal elements tell how many are alike, up to the 16 of a large point group.
    """
    diagonal = np.abs(np.diagonal(dm, axis1=-2, axis2=-1)).reshape(-1, functions).sum(0)
    values, counts = np.unique(diagonal.round(5), return_counts=True)
    weights = counts * values**2
    alike = np.clip(weights @ counts / (weights.sum() or 1), 1, 16)
    return float(1.5 * np.sqrt(alike) * precision * size)


def judge_outcome(size: float, electrons: int, error: float, reporter: Reporter) -> None:
    """Orbitals that lean on nearly dependent functions have a huge density, and so a huge error."""
    if size < _USUAL_SIZE * electrons or error < 1e-7:
        return
    if error > 0.1:
        raise InputError(
            "the SCF collapsed into nearly dependent basis functions. Use a smaller "
            f"{option('threshold')} or fewer diffuse functions, and check the geometry."
        )
    reporter.warn(
        f"nearly dependent basis functions amplify rounding here: the energy may be {error:.0e} Eh "
        f"off. {option('refine', True)} or a smaller {option('threshold')} would lessen that."
    )
