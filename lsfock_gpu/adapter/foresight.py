"""Where PySCF's loop may have its Fock matrices preconditioned, and from which cycle on."""

from typing import TYPE_CHECKING, Any

import numpy as np
from pyscf import gto
from pyscf.scf import hf
from pyscf.scf.diis import CDIIS

from lsfock_gpu.adapter.admission import is_fitted
from lsfock_gpu.adapter.patches import is_patched
from lsfock_gpu.integrals.source import is_within_engine
from lsfock_gpu.scf.coupling import Coupling, ExactExchange
from lsfock_gpu.scf.diis import FastDIIS
from lsfock_gpu.scf.history import MOST_ROUGH_BUILDS, History
from lsfock_gpu.scf.preconditioner import Preconditioner

if TYPE_CHECKING:
    from lsfock_gpu.adapter.mixin import StoredSCF

_LEAST_FUNCTIONS = 100  # with fewer, a cycle costs less than foreseeing it
_SETTLED = 0.1  # the norm of DIIS's error, below which the state is decided
# With one of these replaced, DIIS's error need not vanish at the solution.
_STEPS_OF_LOOP = "get_fock", "get_occ", "get_ovlp", "make_rdm1"
_PLAIN_MODULES = "pyscf.scf.hf", "pyscf.scf.uhf", "pyscf.solvent.", "lsfock_gpu."
_MAIN_GROUP = {*range(21), *range(31, 39), *range(49, 57), *range(81, 89)}


def _is_plain(mf: Any) -> bool:
    """Whether it fills the lowest levels of its Fock matrix, by undamped DIIS."""
    owners = (kind for kind in type(mf).__mro__ if vars(kind).keys() & _STEPS_OF_LOOP)
    return (
        all(kind.__module__.startswith(_PLAIN_MODULES) for kind in owners)
        and not is_patched(mf, *_STEPS_OF_LOOP)
        and not vars(mf).get("irrep_nelec")
        and mf.diis is True
        and mf.DIIS in (FastDIIS, CDIIS)
        and mf.diis_start_cycle == 1
        and not any(np.hstack([mf.level_shift, mf.damp, mf.diis_damp, mf.diis_space_rollback]))
    )


def is_patient(mf: Any) -> bool:
    """Whether it has the cycles to begin with shortcuts, and judges its convergence as usual."""
    return mf.max_cycle > 2 * MOST_ROUGH_BUILDS and mf.check_convergence is None


def gains_by_foresight(mf: Any) -> bool:
    mol = mf.mol
    pays = mol.nao_nr() >= _LEAST_FUNCTIONS and mol.natm > 2 and min(mol.nelec) > 0
    has_model = is_within_engine(mol) and not mol.omega and not is_fitted(mf)
    return pays and has_model and is_patient(mf) and _is_plain(mf)


def _exact_exchange(mf: Any) -> ExactExchange:
    if not isinstance(mf, hf.KohnShamDFT):
        return ExactExchange()
    omega, far, near = mf._numint.rsh_and_hybrid_coeff(mf.xc, spin=mf.mol.spin)
    return ExactExchange(near, far if omega else near, abs(omega))


def has_one_state(mf: Any) -> bool:
    """Open shells and transition metals have many, and the first cycles choose among them."""
    return isinstance(mf, hf.RHF) and _MAIN_GROUP.issuperset(map(gto.charge, mf.mol.elements))


class Foresight:
    """One SCF's. Until its state is decided, the cycles stay as they are in PySCF."""

    def __init__(self, mf: "StoredSCF", history: History) -> None:
        self._mf, self._history = mf, history
        self._preconditioner: Preconditioner | None = None
        self._has_begun = has_one_state(mf)

    def _made(self, overlap: np.ndarray, diis: FastDIIS) -> Preconditioner:
        if self._preconditioner is None:
            mf, pool = self._mf, self._mf.lsfock_team.pool
            geometry, exchange = mf.lsfock_stores(mf.mol), _exact_exchange(mf)
            coupling = Coupling(geometry.mol, overlap, geometry.anchoring.smallest, exchange, pool)
            self._preconditioner = Preconditioner(coupling, overlap, np.asarray(diis.Corth), pool)
        return self._preconditioner

    def applied_to(self, fock: np.ndarray, arguments: tuple) -> np.ndarray:
        """`fock` is what PySCF's `get_fock` made of its loop's `arguments`."""
        _, overlap, _, dm, cycle, diis = arguments[:6]
        orthonormal, square = diis.Corth, (-1, *overlap.shape)
        if np.iscomplexobj(fock) or np.ndim(orthonormal) != 2:
            return fock
        focks, diis.keeps_weights = np.reshape(np.asarray(fock), square), True
        if cycle == 0:
            if not self._has_begun or np.shape(dm) != fock.shape or np.iscomplexobj(dm):
                return fock
            pairs = self._mf.mol.nelectron // 2
            return self._made(overlap, diis).first(focks[0], np.asarray(dm), pairs)
        if cycle < 0 or not hasattr(dm, "mo_coeff"):  # a script's call, not the loop's
            return fock
        errors = diis.extrapolated_error()
        residual = float(np.linalg.norm(errors))
        self._has_begun |= residual < _SETTLED
        if not self._has_begun:
            return fock
        self._history.residual = residual / self._mf.mol.nelectron**0.5
        orbitals = np.reshape(np.asarray(dm.mo_coeff), (len(focks), len(overlap), -1))
        occupations = np.reshape(dm.mo_occ, (len(focks), -1))
        found = self._made(overlap, diis).later(focks, errors, orbitals, occupations)
        return found.reshape(np.shape(fock))
