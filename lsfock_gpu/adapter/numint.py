"""PySCF's `NumInt`, with our quadrature behind the methods that an SCF and its response use."""

import time
from collections.abc import Callable, Iterator
from functools import wraps
from typing import Any

import numpy as np
from pyscf import lib
from pyscf.dft import numint

from lsfock_gpu.adapter.carrier import Carrier, Demand
from lsfock_gpu.adapter.copying import shared_view
from lsfock_gpu.adapter.patches import is_patched
from lsfock_gpu.densities.parts import plus_transpose
from lsfock_gpu.runtime.team import Team
from lsfock_gpu.xc.functional import COMPONENTS, Functional
from lsfock_gpu.xc.integrator import Integrator

# With one of these replaced, PySCF's loops would not compute what ours do.
_INNER = {"block_loop", "eval_ao", "eval_rho", "eval_rho1", "eval_rho2", "_gen_rho_evaluator"}
_REPLACED = "nr_rks", "nr_uks", "nr_nlc_vxc", "nr_rks_fxc", "nr_uks_fxc", "cache_xc_kernel"
_LEAST_WEIGHT = 1e-3  # that a point counts with, where its density is asked for


class _Points:
    def __init__(self, coords: np.ndarray, weights: np.ndarray) -> None:
        self.coords, self.weights = coords, weights


def _ours(method: Callable[..., Any]) -> Callable[..., Any]:
    """Time the method and lead the ranks through it, or leave what we do not cover to PySCF."""

    @wraps(method)
    def call(self: "FastNumInt", mol: Any, grids: Any, xc_code: Any, *args: Any, **kw: Any) -> Any:
        result = NotImplemented
        if self.covers(xc_code) or (method.__name__ == "nr_nlc_vxc" and self.covers("lda")):
            integrator, start = self.integrator, time.perf_counter()
            if grids.coords is None:
                grids.build()
            result = integrator.team.lead(lambda: method(self, mol, grids, xc_code, *args, **kw))
            integrator.seconds += time.perf_counter() - start
        if result is NotImplemented:
            return getattr(numint.NumInt, method.__name__)(self, mol, grids, xc_code, *args, **kw)
        return result

    return call


class FastNumInt(numint.NumInt):
    __slots__ = ("_carrier", "_integrator")  # apart from the attributes, which the original shares

    @classmethod
    def beside(cls, original: numint.NumInt, team: Team, carrier: Carrier) -> "FastNumInt":
        view = shared_view(original, cls)
        view._integrator, view._carrier = Integrator(team), carrier
        return view

    @property
    def integrator(self) -> Integrator:
        if not hasattr(self, "_integrator"):  # a copy
            self._integrator: Integrator = Integrator(Team())
        return self._integrator

    @property
    def carrier(self) -> Carrier:
        if not hasattr(self, "_carrier"):
            self._carrier: Carrier = Carrier()
        return self._carrier

    def _symmetric(self, dms: Any) -> np.ndarray:
        """[set, N, N]: a density on the grid sees only the real symmetric part of a matrix."""
        dms = np.asarray(dms).real
        return plus_transpose(dms.reshape(-1, *dms.shape[-2:]), 0.5, self.integrator.team.pool)

    def covers(self, xc_code: Any) -> bool:
        return not is_patched(self, *_INNER, *_REPLACED) and self._xc_type(xc_code) in COMPONENTS

    def functional(self, xc_code: Any) -> Functional:
        return Functional(lib.view(self, numint.NumInt), xc_code, self._xc_type(xc_code))

    def initialize_grid(self, mol: Any, grids: Any, dm: Any, least_density: float) -> None:
        """As in `initialize_grids`. No other rank takes part: they may have another grid by now."""
        grids.build()
        if least_density > 1e-20 and dm is not None:
            alone = Integrator(self.integrator.team.alone())
            rho = alone.densities(mol, grids, self._symmetric(dm), 1)
            grids.prune_by_density_(rho[0, 0], least_density)

    def block_loop(self, mol: Any, grids: Any, *args: Any, **kwargs: Any) -> Iterator[Any]:
        """For Hessians and other code of PySCF's. Only that needs the grid's mask."""
        if grids.coords is not None and grids.non0tab is None and mol is grids.mol:
            mask = grids.make_mask(mol, grids.coords)
            grids = grids.copy().set(non0tab=mask, screen_index=mask)
        return super().block_loop(mol, grids, *args, **kwargs)

    def _matrices(self, mol: Any, grids: Any, xc_code: Any, dms: np.ndarray) -> list[Any]:
        """Electrons, energies and matrices of densities [spin, set, N, N]."""
        functional = self.functional(xc_code)
        sets = [
            self.integrator.potential(mol, grids, functional, self._symmetric(dms[:, n]), None)
            for n in range(dms.shape[1])
        ]
        electrons, energies, matrices = (
            np.stack(x, min(x[0].ndim, 1)) for x in zip(*sets, strict=True)
        )
        return [electrons, energies, matrices.astype(np.result_type(dms, float), copy=False)]

    @_ours
    def nr_rks(self, mol: Any, grids: Any, xc_code: Any, dms: Any, *_: Any, **__: Any) -> Any:
        dms = np.asarray(dms)
        (electrons,), energies, (matrices,) = self._matrices(
            mol, grids, xc_code, dms.reshape(1, -1, *dms.shape[-2:])
        )
        results = electrons, energies, matrices
        return tuple(x[0] for x in results) if len(energies) == 1 else results

    @_ours
    def nr_uks(self, mol: Any, grids: Any, xc_code: Any, dms: Any, *_: Any, **__: Any) -> Any:
        dms = _spin_pair(dms)
        electrons, energies, matrices = self._matrices(
            mol, grids, xc_code, dms.reshape(2, -1, *dms.shape[-2:])
        )
        if dms.ndim == 3:
            return electrons[:, 0], energies[0], matrices[:, 0]
        return electrons, energies, matrices

    @_ours
    def nr_nlc_vxc(self, mol: Any, grids: Any, xc_code: Any, dm: Any, *_: Any, **__: Any) -> Any:
        terms = self.nlc_coeff(xc_code)
        return self.integrator.non_local(mol, grids, terms, self._symmetric(dm), None)

    @_ours
    def cache_xc_kernel(
        self,
        mol: Any,
        grids: Any,
        xc_code: Any,
        mo_coeff: Any,
        mo_occ: Any,
        spin: int = 0,
        *_: Any,
        **__: Any,
    ) -> Any:
        pairs = (
            zip(mo_coeff, mo_occ, strict=True) if mo_coeff[0].ndim == 2 else [(mo_coeff, mo_occ)]
        )
        dms = np.array([(c * n) @ c.conj().T for c, n in pairs])
        return self._kernel(mol, grids, xc_code, dms, spin)

    @_ours
    def cache_xc_kernel1(
        self, mol: Any, grids: Any, xc_code: Any, dm: Any, spin: int = 0, *_: Any, **__: Any
    ) -> Any:
        return self._kernel(mol, grids, xc_code, dm, spin)

    def _kernel(self, mol: Any, grids: Any, xc_code: Any, dms: Any, spin: int) -> tuple[Any, ...]:
        functional, dms = self.functional(xc_code), self._symmetric(dms)
        if self.carrier.demand == Demand():  # for a script, which may read any point
            weights = np.abs(grids.weights).clip(_LEAST_WEIGHT)
            grids = _Points(grids.coords, weights)
        rho = self.integrator.densities(mol, grids, dms, functional.components)
        if spin and len(rho) == 1:
            rho = np.repeat(rho / 2, 2, axis=0)
        slopes, curvatures = functional.derivatives(rho, 2)[1:3]
        rho = rho[:, 0] if functional.family == "LDA" else rho
        return rho if spin else rho[0], slopes, curvatures

    def _response(
        self, mol: Any, grids: Any, xc_code: Any, dm0: Any, dms: np.ndarray, hermi: int, fxc: Any
    ) -> Any:
        """Of changes [spin, ..., N, N]."""
        spins, size = len(dms), dms.shape[-1]
        if np.iscomplexobj(dms) and hermi != 1:
            return NotImplemented
        if fxc is None:
            fxc = self._kernel(mol, grids, xc_code, dm0, spins - 1)[2]
        stack = self._symmetric(dms.reshape(spins, -1, size, size).swapaxes(0, 1))
        rows = spins * COMPONENTS[self._xc_type(xc_code)]
        coupling = np.reshape(fxc, (rows, rows, len(grids.weights)))
        found = self.integrator.responses(
            mol, grids, coupling, stack, spins, self.carrier.demand.tolerance
        )
        found = found.reshape(-1, spins, size, size).swapaxes(0, 1).reshape(dms.shape)
        return np.ascontiguousarray(found, np.result_type(dms, float))

    @_ours
    def nr_rks_fxc(
        self, mol: Any, grids: Any, xc_code: Any, dm0: Any, dms: Any, relativity: int = 0,
        hermi: int = 0, rho0: Any = None, vxc: Any = None, fxc: Any = None, *_: Any, **__: Any,
    ) -> Any:  # fmt: skip
        found = self._response(mol, grids, xc_code, dm0, np.asarray(dms)[None], hermi, fxc)
        return found if found is NotImplemented else found[0]

    @_ours
    def nr_uks_fxc(
        self, mol: Any, grids: Any, xc_code: Any, dm0: Any, dms: Any, relativity: int = 0,
        hermi: int = 0, rho0: Any = None, vxc: Any = None, fxc: Any = None, *_: Any, **__: Any,
    ) -> Any:  # fmt: skip
        return self._response(mol, grids, xc_code, dm0, _spin_pair(dms), hermi, fxc)


def _spin_pair(dms: Any) -> np.ndarray:
    dms = np.asarray(dms)
    return np.array([dms / 2] * 2) if dms.ndim == 2 else dms
