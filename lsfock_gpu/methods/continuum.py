"""PySCF's continuum solvents, with our integrals over their surfaces and one factorisation."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
from pyscf import lib
from pyscf.data import radii
from pyscf.dft.gen_grid import LEBEDEV_ORDER
from pyscf.solvent import pcm, smd
from scipy.spatial.distance import cdist
from scipy.special import erf

from lsfock_gpu.coulomb.points import UNIT_CHARGE, PointField
from lsfock_gpu.gradients.attraction import attraction_gradient
from lsfock_gpu.integrals.nuclei import Nuclei
from lsfock_gpu.integrals.pairs import pair_slopes
from lsfock_gpu.integrals.source import is_within_engine
from lsfock_gpu.methods.cavity import (
    AroundRealAtoms,
    TruePCM,
    TrueSMD,
    among_all_atoms,
    cavity_terms,
    real_atoms,
)
from lsfock_gpu.runtime.compatibility import SOLVENT_NAMES, require_names
from lsfock_gpu.runtime.threads import UNPOOLED, ThreadPool

_CUTOFF = 1e-11
_RESPONSE_LOOSER, _MATRIX_LOOSER = 1e3, 0.3
_ROWS = 128  # of a matrix over the surface, in one task
_SHARP = 5.5  # beyond which erf is 1


class _Electrodes:
    """One geometry's surface: its integrals, the charges that answer a potential, and the last
    of both, of which the next are increments."""

    def __init__(self, model: Any, answer: Callable[[np.ndarray], np.ndarray]) -> None:
        self.field, self.answer = PointField(model.mol, _CUTOFF, model.pool), answer
        self.places = model.surface["grid_coords"], model.surface["charge_exp"] ** -2.0
        self._dm = self._potential = self.charges = self._matrix = np.zeros(())

    def potential(self, dm: np.ndarray) -> np.ndarray:
        self._potential = self._potential + self.field.potential(dm - self._dm, *self.places)
        self._dm = dm.copy()
        return self._potential

    def matrix(self, charges: np.ndarray) -> np.ndarray:
        change, self.charges = charges - self.charges, charges
        self._matrix = self._matrix + self.field.matrix(change, *self.places, _MATRIX_LOOSER)
        return self._matrix


def _screened(surface: dict[str, Any], rows: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Some points' inverse distances to all others, the near ones' places, and x of erf(x)."""
    points, widths = surface["grid_coords"], surface["charge_exp"] ** -2.0
    distances = cdist(points[rows], points)
    squares = distances**2 / (widths[rows, None] + widths)
    np.fill_diagonal(distances[:, rows], np.inf)
    near = np.flatnonzero(squares < _SHARP**2)
    return 1 / distances, near, np.sqrt(squares.ravel()[near])


def _in_rows(pool: ThreadPool, count: int, work: Callable[[slice], Any]) -> list[Any]:
    return pool.map(work, [slice(n, n + _ROWS) for n in range(0, count, _ROWS)])


def _self_repulsion(surface: dict[str, Any]) -> np.ndarray:
    return surface["charge_exp"] * np.sqrt(2 / np.pi) / surface["switch_fun"]


def _repulsion(surface: dict[str, Any], pool: ThreadPool) -> np.ndarray:
    matrix = np.empty((len(surface["grid_coords"]),) * 2)

    def fill(rows: slice) -> None:
        matrix[rows], near, x = _screened(surface, rows)
        matrix[rows].reshape(-1)[near] *= erf(x)

    _in_rows(pool, len(matrix), fill)
    np.fill_diagonal(matrix, _self_repulsion(surface))
    return matrix


def _by_owner(surface: dict[str, Any], of_points: np.ndarray) -> np.ndarray:
    return np.array([of_points[start:end].sum(0) for start, end in surface["gslice_by_atom"]])


def _repulsion_gradient(
    surface: dict[str, Any], charges: np.ndarray, pool: ThreadPool
) -> np.ndarray:
    """Of q.S.q / 2."""
    from pyscf.solvent.grad.pcm import get_dF_dA

    points = surface["grid_coords"]

    def pulls(rows: slice) -> np.ndarray:
        inverse, near, x = _screened(surface, rows)
        slopes = inverse * inverse * inverse * charges
        slopes.reshape(-1)[near] *= erf(x) - 2 / np.sqrt(np.pi) * x * np.exp(-x * x)
        return charges[rows, None] * (slopes @ points - slopes.sum(1)[:, None] * points[rows])

    own = charges**2 * _self_repulsion(surface) / surface["switch_fun"] / 2
    of_points = np.vstack(_in_rows(pool, len(points), pulls))
    return _by_owner(surface, of_points) - np.tensordot(own, get_dF_dA(surface)[0], 1)


class _Fast(AroundRealAtoms):
    _keys = frozenset({"pool"})
    pool = UNPOOLED
    _electrodes: _Electrodes | None = None

    @property
    def _is_conductor(self) -> bool:
        return bool(self.method == "C-PCM")

    def reset(self, mol: Any = None) -> "_Fast":
        self._electrodes = None
        return super().reset(mol)

    def _ready(self) -> _Electrodes:
        if self._electrodes is None:
            answer = self._conductor() if self._is_conductor else self._dielectric()
            self._electrodes = _Electrodes(self, answer)
        return self._electrodes

    def _conductor(self) -> Callable[[np.ndarray], np.ndarray]:
        sizes = self.vdw_scale * pcm.modified_Bondi + self.r_probe / radii.BOHR
        surface = pcm.gen_surface(real_atoms(self.mol), LEBEDEV_ORDER[self.lebedev_order], sizes)
        self.surface = surface = among_all_atoms(surface, self.mol)
        distances = cdist(self.mol.atom_coords(), surface["grid_coords"]).clip(1e-10)
        self.v_grids_n = self.mol.atom_charges() @ (
            erf(surface["charge_exp"] * distances) / distances
        )
        factor = scipy.linalg.cho_factor(_repulsion(surface, self.pool).T, True, True, False)
        return lambda v: (1 / self.eps - 1) * scipy.linalg.cho_solve(factor, v, False, False)

    def _dielectric(self) -> Callable[[np.ndarray], np.ndarray]:
        self.build()
        factor, r = scipy.linalg.lu_factor(self._intermediates["K"]), self._intermediates["R"]

        def answer(v: np.ndarray) -> np.ndarray:
            plain, turned = (
                scipy.linalg.lu_solve(factor, x, n, False, False) for n, x in enumerate((r @ v, v))
            )
            return (plain + r.T @ turned) / 2

        return answer

    def _get_vind(self, dms: np.ndarray) -> tuple[float, np.ndarray]:
        dm, ready = np.reshape(dms, (-1, *np.shape(dms)[-2:])).sum(0), self._ready()
        potential = self.v_grids_n - ready.potential(dm)
        charges = ready.answer(potential)
        if known := self._intermediates:  # for PySCF's derivatives
            plain = charges if self._is_conductor else None
            known.update(q=plain, q_sym=charges, v_grids=potential, dm=dm[None])
        return float(charges @ potential) / 2, -ready.matrix(charges)

    def _B_dot_x(self, dms: np.ndarray) -> np.ndarray:
        ready, stack = self._ready(), dms.reshape(-1, *dms.shape[-2:])
        felt = [
            ready.field.potential((x + x.T) / 2, *ready.places, _RESPONSE_LOOSER) for x in stack
        ]
        charges = np.ascontiguousarray(ready.answer(np.transpose(felt)).T)
        return np.reshape(
            [ready.field.matrix(x, *ready.places, _RESPONSE_LOOSER / 100) for x in charges],
            dms.shape,
        )

    def solved_for(self, dm: np.ndarray) -> None:
        """Leave all that PySCF's own derivatives read."""
        if not self._intermediates:
            self._ready()
            self.build()
        self._get_vind(dm)
        known = self._intermediates
        if known["q"] is None:
            known["q"] = np.linalg.solve(known["K"], known["R"] @ known["v_grids"])

    def grad(self, dm: np.ndarray) -> np.ndarray:
        from pyscf.solvent.grad import pcm as of_pcm
        from pyscf.solvent.grad import smd as of_smd

        self._get_vind(dm)
        ready, surface, mol = self._ready(), self.surface, self.mol
        (points, spreads), charges, source = ready.places, ready.charges, ready.field.source
        sheet = Nuclei(len(points), np.column_stack([spreads, points]), -charges * UNIT_CHARGE)
        given = (
            source,
            pair_slopes(source.sites, source.pairs, self.pool),
            np.asarray(dm),
            1e-9,
            sheet,
        )
        of_functions, of_points = attraction_gradient(ready.field.member, *given)
        apart = points[:, None] - mol.atom_coords()
        x = (distances := np.linalg.norm(apart, axis=2).clip(1e-10)) / np.sqrt(spreads)[:, None]
        slopes = (2 / np.sqrt(np.pi) * x * np.exp(-x * x) - erf(x)) / distances**3
        pulls = (slopes * charges[:, None] * mol.atom_charges())[..., None] * apart
        total = of_functions + _by_owner(surface, of_points + pulls.sum(1)) - pulls.sum(0)
        if self._is_conductor:
            return total + _repulsion_gradient(surface, charges, self.pool) / max(
                1 - 1 / self.eps, 1e-300
            )
        self.solved_for(dm)
        if isinstance(self, smd.SMD):
            return total + of_smd.grad_solver(self, dm) + cavity_terms(self, self.mol)[1]
        return total + of_pcm.grad_solver(self, dm)

    def hess(self, dm: np.ndarray) -> np.ndarray:
        self.solved_for(dm)
        return super().hess(dm)


class FastPCM(_Fast, TruePCM):
    pass


class FastSMD(_Fast, TrueSMD):
    pass


def solvated(mf: Any, model: Any) -> Any:
    """`model` is one of PySCF's."""
    require_names(model, SOLVENT_NAMES)
    fast, plain = (FastSMD, TrueSMD) if isinstance(model, smd.SMD) else (FastPCM, TruePCM)
    model = lib.view(model, fast if is_within_engine(mf.mol) else plain)
    return (smd.smd_for_scf if isinstance(model, smd.SMD) else pcm.pcm_for_scf)(mf, model)
