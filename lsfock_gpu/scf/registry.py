"""The stores behind a mean-field object and its copies, opened as they are needed."""

import weakref
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from pyscf import gto

from lsfock_gpu.fock.budget import memory_budget
from lsfock_gpu.fock.stored import ContractionOrder, StoredIntegrals
from lsfock_gpu.options import Options
from lsfock_gpu.runtime.ranks import Ranks
from lsfock_gpu.runtime.reporting import Reporter
from lsfock_gpu.scf.accuracy import judge_options
from lsfock_gpu.scf.increments import Increments
from lsfock_gpu.slabs.specification import check_molecule, identify, snapshot
from lsfock_gpu.store.folder import ATTENUATED_PREFIX

REFINED = 1e-2  # how much finer than the threshold the unrounded integrals are screened


class _Open(NamedTuple):
    mol: gto.Mole
    options: Options
    spins: int
    rounded: bool
    alive: frozenset[str]  # the stores that rank 0 still uses


class _GatherStatistics(NamedTuple):
    key: str


def fingerprint(mol: gto.Mole) -> tuple:
    """Cheap, and changes with any edit that could change the integrals."""
    return mol._atm.tobytes(), mol._bas.tobytes(), mol._env[gto.PTR_ENV_START :].tobytes(), mol.cart


@dataclass(eq=False)
class GeometryStores:
    """One geometry's stores. They close when the last object that refers to this goes."""

    mol: gto.Mole
    options: Options  # with the threshold decided
    fingerprint: tuple
    stores: dict[float, StoredIntegrals] = field(default_factory=dict)  # by omega
    histories: dict[tuple, Increments] = field(default_factory=dict)

    def matches(self, mol: gto.Mole) -> bool:
        if (current := fingerprint(mol)) != self.fingerprint:
            old, new = (identify(m, 0) for m in (self.mol, mol))
            if (old.geometry, old.basis, old.cartesian) != (new.geometry, new.basis, new.cartesian):
                return False
            self.fingerprint = current
        return True

    def __reduce__(self) -> tuple:
        return type(None), ()  # a pickled or deep-copied object opens its own


class StoreRegistry:
    """Rank 0 decides what to open, and the other ranks `obey`."""

    def __init__(self, options: Options, ranks: Ranks, reporter: Reporter | None = None) -> None:
        self.options, self.ranks, self.reporter = options, ranks, reporter
        self._alive = weakref.WeakValueDictionary[str, StoredIntegrals]()
        self._served: dict[str, StoredIntegrals] = {}
        self._geometries = weakref.WeakSet[GeometryStores]()
        self._kept_for: Any = None  # the integrals that the kept store was last opened for
        self._kept_is_ours = False

    def __reduce__(self) -> tuple:
        return StoreRegistry, (self.options, Ranks())

    def stores_for(self, mol: gto.Mole, spins: int, reporter: Reporter) -> GeometryStores:
        check_molecule(mol)
        for geometry in self._geometries:
            if geometry.matches(mol):
                return geometry
        memory_budget(mol.nao_nr(), self.options, self.ranks, Reporter(), spins)
        options = judge_options(mol, self.options, reporter)
        identity = identify(mol, options.threshold or 0)
        if options.store and self._kept_for not in (None, identity.digest):
            in_use = any(geometry.options.store for geometry in self._geometries)
            if in_use or not (self._kept_is_ours or options.overwrite):
                reporter.note(f"The molecule has changed, so {options.store} is left as it is.")
                options = replace(options, store=None)
            else:
                options = replace(options, overwrite=True)
        geometry = GeometryStores(snapshot(mol), options, fingerprint(mol))
        self._geometries.add(geometry)
        return geometry

    def stored(
        self, geometry: GeometryStores, omega: float, spins: int, reporter: Reporter
    ) -> StoredIntegrals:
        if omega not in geometry.stores:
            options = geometry.options
            if omega and options.store:
                self.stored(geometry, 0.0, spins, reporter)  # so that the folder is judged first
                folder = options.store / f"{ATTENUATED_PREFIX}{omega:+}"
                options = replace(options, store=folder, overwrite=True)
            for name, spent in (("cache", "cached_bytes"), ("disk", "disk_bytes")):
                if (limit := getattr(options, name)) is not None:
                    used = sum(
                        max(getattr(x, spent) for x in s.statistics)
                        for s in geometry.stores.values()
                    )
                    options = replace(options, **{name: max(limit - used, 0)})
            stored = geometry.stores[omega] = self._open(geometry, omega, options, spins, reporter)
            if options.store and not omega:
                self._kept_is_ours |= not stored.reused
                self._kept_for = identify(geometry.mol, stored.threshold).digest
        return geometry.stores[omega]

    def unrounded(
        self, geometry: GeometryStores, omega: float, reporter: Reporter
    ) -> StoredIntegrals:
        """Integrals for one build, kept nowhere."""
        threshold = max((geometry.options.threshold or 0) * REFINED, 1e-14)
        options = Options(min(threshold, 1e-12), 0.0, cache=0, disk=0, gpu_cache=0, device="cpu")
        options = replace(options, threads=geometry.options.threads)
        return self._open(geometry, omega, options, 0, reporter, rounded=False)

    def _open(
        self,
        geometry: GeometryStores,
        omega: float,
        options: Options,
        spins: int,
        reporter: Reporter,
        rounded: bool = True,
    ) -> StoredIntegrals:
        mol = snapshot(geometry.mol)
        mol.omega = omega
        self.ranks.order(_Open(mol, options, spins, rounded, frozenset(self._alive)))
        stored = StoredIntegrals(mol, options, self.ranks, reporter, spins, rounded)
        self._alive[stored.key] = stored
        return stored

    def gather_statistics(self, stored: StoredIntegrals) -> None:
        self.ranks.order(_GatherStatistics(stored.key))
        stored.gather_statistics()

    def obey(self, order: ContractionOrder | _Open | _GatherStatistics) -> None:
        if isinstance(order, ContractionOrder):
            self._served[order.key].serve(order)
        elif isinstance(order, _GatherStatistics):
            self._served[order.key].gather_statistics()
        else:
            for key in self._served.keys() - order.alive:
                self._served.pop(key).close()
            reporter = self.reporter or Reporter()
            stored = StoredIntegrals(
                order.mol, order.options, self.ranks, reporter, order.spins, order.rounded
            )
            self._served[stored.key] = stored
