"""Predict the time of an SCF's XC matrices from a few atoms' points."""

import time
from typing import Any

import numpy as np
from pyscf import gto

from lsfock_gpu.runtime.team import Member
from lsfock_gpu.runtime.threads import ThreadPool
from lsfock_gpu.xc.becke import count_points
from lsfock_gpu.xc.functional import COMPONENTS, Functional
from lsfock_gpu.xc.increments import integrate
from lsfock_gpu.xc.quadrature import Precision, Quadrature
from lsfock_gpu.xc.vv10 import vv10

_ATOMS = 4
_USUAL = Precision(np.float32, 1e-9)  # between an SCF's rough, exact and incremental builds


def _timed(function: Any, *arguments: Any) -> float:
    function(*arguments)  # it may have to be compiled
    start = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - start


def seconds_per_matrix(
    mol: gto.Mole, numint: Any, xc: str, both_grids: tuple[Any, Any], spins: int, pool: ThreadPool
) -> float:
    """The second of the grids is VV10's, or None."""
    (grids, non_local), family = both_grids, numint.libxc.xc_type(xc)
    if family not in COMPONENTS:
        return 0.0
    atomic = grids.gen_atomic_grids(
        mol, grids.atom_grid, grids.radi_method, grids.level, grids.prune
    )
    chosen = np.unique(np.linspace(0, mol.natm - 1, _ATOMS).astype(int))
    points = np.vstack([atomic[mol.atom_symbol(n)][0] + mol.atom_coord(n) for n in chosen])
    # Becke's partition leaves an atom little of the volume beyond its own cell.
    weights = np.concatenate([atomic[mol.atom_symbol(n)][1] for n in chosen]).clip(max=1e-2)
    member = Member(0, 1, pool)
    quadrature = Quadrature(member, mol, points, weights)
    dms = np.array([np.eye(mol.nao)] * spins)
    seconds = _timed(integrate, member, quadrature, Functional(numint, xc, family), dms, _USUAL)
    seconds *= count_points(grids, mol) / len(weights)
    if non_local:
        sample = points[:8192], weights[:8192], np.ones((4, len(weights[:8192])))
        pairs = (count_points(non_local, mol) / len(sample[1])) ** 2
        # Near pairs take twice as long as most, and early cycles next to nothing.
        seconds += 0.25 * pairs * _timed(vv10, member, *sample, [((6.0, 0.01), 1.0)])
    return seconds
