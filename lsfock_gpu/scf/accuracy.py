"""Which thresholds a basis can bear, and how far off an energy may be."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace

import numpy as np
from pyscf import gto
from pyscf.scf import hf

from lsfock_gpu.errors import InputError
from lsfock_gpu.methods.lean import LARGE
from lsfock_gpu.options import DEFAULT_THRESHOLD, Options
from lsfock_gpu.runtime.reporting import Reporter
from lsfock_gpu.spelling import option

# Rounding reaches the orbitals divided by the smallest overlap eigenvalue. These are the largest
# ratios of the threshold to that eigenvalue: for the default, and for any SCF at all.
_DEFAULT_RATIO, _LARGEST_RATIO = 1e-5, 1e-3
# In that eigenvalue's own direction it is divided twice, which digs the hole that an SCF falls in.
_LARGEST_RATIO_TO_SQUARE = 100
_UNDAMPED_RATIO, _UNDAMPED_RATIO_TO_SQUARE = 5e-4, 1.0  # for a store that anchors correct
_COARSEST_DAMPED = 1e-5
_MOST_ALIKE = 16
_USUAL_SIZE = 100  # the sum of D^2 for each electron, at most; it is mostly 1 or 2


def slow_if_large(reporter: Reporter, mol: gto.Mole, task: str) -> AbstractContextManager[object]:
    return reporter.busy(task) if mol.nao_nr() > LARGE else nullcontext()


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


def _decade_below(x: float) -> float:
    return max(float(f"1e{int(np.floor(np.log10(x)))}"), 1e-14)


def default_threshold(smallest: float) -> float:
    return min(DEFAULT_THRESHOLD, _decade_below(_DEFAULT_RATIO * smallest))


def needs_no_damping(threshold: float, smallest: float) -> bool:
    limit = min(_UNDAMPED_RATIO * smallest, _UNDAMPED_RATIO_TO_SQUARE * smallest**2)
    return threshold <= max(limit, default_threshold(smallest))


def judge_options(
    mol: gto.Mole, options: Options, reporter: Reporter, anchored: bool = False
) -> tuple[Options, float]:
    """With the threshold and screening for an SCF decided, and the least overlap eigenvalue."""
    with slow_if_large(reporter, mol, "Checking the overlap matrix"):
        smallest, dropped = smallest_overlap_eigenvalue(mol)
    if dropped:
        reporter.note(
            f"The basis is linearly dependent: {dropped} combination(s) are left out, as in PySCF."
        )
    threshold = options.threshold
    if not (anchored and threshold and threshold <= _COARSEST_DAMPED):
        threshold = _judge_threshold(threshold, smallest, reporter)
    # Rounding is the same in every cycle. Screening is not, and its noise would stall the SCF.
    screening = min(threshold, DEFAULT_THRESHOLD, _DEFAULT_RATIO * smallest)
    if options.screening is not None:
        screening = options.screening
    return replace(options, threshold=threshold, screening=screening), smallest


def _judge_threshold(threshold: float | None, smallest: float, reporter: Reporter) -> float:
    """The given one if it is safe, or else a default."""
    default = default_threshold(smallest)
    if threshold is None:
        if default < DEFAULT_THRESHOLD:
            reporter.note(
                f"The threshold is tightened to {default:g}, since the smallest overlap "
                f"eigenvalue is {smallest:.1e}."
            )
        return default
    largest = max(min(_LARGEST_RATIO * smallest, _LARGEST_RATIO_TO_SQUARE * smallest**2), default)
    if threshold > largest:
        raise InputError(
            f"threshold {threshold:g} is too coarse for this basis, whose smallest overlap "
            f"eigenvalue is {smallest:.1e}: the SCF could collapse. Use "
            f"{option('threshold', _decade_below(largest))} or less, or leave it "
            f"out to get {default:g}."
        )
    return threshold


def squared_size(dm: np.ndarray, functions: int) -> float:
    """The sum of |D|^2 over the total density, or twice that over spin blocks if that is more."""
    dm = np.asarray(dm)
    if dm.shape[-1] == 2 * functions or dm.ndim == 3:
        return 2 * float(np.vdot(dm, dm).real)
    return float(np.vdot(dm, dm).real)


def rounding_error(dm: np.ndarray, functions: int, size: float, precision: float) -> float:
    """The likely error of the energy of a density with this `squared_size`.

    Integrals that symmetry makes equal are rounded alike, so their errors do not average out.
    Equal diagonal elements tell how many are alike.
    """
    diagonal = np.abs(np.diagonal(dm, axis1=-2, axis2=-1)).reshape(-1, functions).sum(0)
    values, counts = np.unique(diagonal.round(5), return_counts=True)
    weights = counts * values**2
    alike = np.clip(weights @ counts / (weights.sum() or 1), 1, _MOST_ALIKE)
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
