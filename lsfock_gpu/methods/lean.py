"""Faster dense algebra for the objects that we make ourselves. It changes no result."""

from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.linalg
from pyscf import lib
from pyscf.scf import hf

LARGE = 1000  # functions from which a factorisation is worth its import

if TYPE_CHECKING:
    from pyscf.scf.hf import SCF as Solver
else:
    Solver = object  # PySCF mixes the real base class in


def is_independent(overlap: np.ndarray) -> bool:
    """Whether PySCF would keep every combination of the basis functions."""
    shifted = overlap - hf.overlap_zero_eigenvalue_threshold * np.eye(len(overlap))
    try:
        scipy.linalg.cholesky(shifted, overwrite_a=True)
    except np.linalg.LinAlgError:
        return False
    return True


def orbitals_of(fock: np.ndarray, overlap: np.ndarray, x: np.ndarray) -> tuple[Any, Any]:
    """Energies and coefficients, within the orthonormal combinations `x`."""
    if len(fock) > LARGE and x.shape == fock.shape:  # triangular products take a third as long
        return scipy.linalg.eigh(fock, overlap, driver="gvd", check_finite=False)
    # NumPy's divide and conquer is thrice as fast as SciPy's default, and frees the GIL.
    energies, vectors = np.linalg.eigh(x.T @ fock @ x)
    return energies, x @ vectors


def with_usual_signs(orbitals: np.ndarray) -> np.ndarray:
    """As PySCF's own orbitals have them, where this release has a rule."""
    return hf._adjust_phase_(orbitals) if hasattr(hf, "_adjust_phase_") else orbitals


class _Lean(Solver):
    __name_mixin__ = ""
    gcp = None  # or looking for it imports all of PySCF

    def check_linear_dependency(self, s: np.ndarray, *args: Any, **kwargs: Any) -> np.ndarray:
        """Where nothing has to be dropped, a Cholesky factor orthogonalises as well."""
        if len(s) > LARGE and is_independent(s):
            return scipy.linalg.lapack.dtrtri(scipy.linalg.cholesky(s))[0]
        return super().check_linear_dependency(s, *args, **kwargs)

    def _eigh(self, h: np.ndarray, s: np.ndarray, *args: Any, **kwargs: Any) -> Any:
        x = args[1] if len(args) == 2 else kwargs.get("x")
        if x is None or not hasattr(hf, "_adjust_phase_"):
            return super()._eigh(h, s, *args, **kwargs)
        energies, orbitals = orbitals_of(h, s, x)
        return energies, with_usual_signs(orbitals)


def lean(mf: Any) -> Any:
    if not isinstance(mf, hf.KohnShamDFT):
        mf.xc = "hf"  # as with `gcp`
    return lib.set_class(mf, (_Lean, type(mf)))
