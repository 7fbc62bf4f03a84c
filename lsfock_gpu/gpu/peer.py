"""GPU4PySCF's direct build, for `bench` to compare with."""

from collections.abc import Callable

import cupy
import numpy as np
from gpu4pyscf.scf import RHF
from pyscf import gto


def direct_build(mol: gto.Mole, dm: np.ndarray, threshold: float) -> Callable[[], object]:
    solver, on_device = RHF(mol), cupy.asarray(dm)
    solver.direct_scf_tol = threshold
    return lambda: [matrix.get() for matrix in solver.get_jk(mol, on_device)]
