"""The stores behind a mean-field object and its copies, opened as they are needed."""

import threading
import weakref
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import wraps
from typing import Any, NamedTuple, TypeVar

from pyscf import gto

from lsfock_gpu.fock.budget import NO_SCF, ScfNeeds, memory_budget
from lsfock_gpu.fock.from_store import ContractionOrder, StoredIntegrals
from lsfock_gpu.fock.ledger import Ledger
from lsfock_gpu.fock.without_store import DirectIntegrals
from lsfock_gpu.options import Options
from lsfock_gpu.runtime.ranks import Ranks
from lsfock_gpu.runtime.reporting import Reporter
from lsfock_gpu.runtime.team import Team, WorkOrder
from lsfock_gpu.scf.accuracy import judge_outcome, rounding_error, squared_size
from lsfock_gpu.scf.anchoring import (
    Anchoring,
    choose_anchoring,
    direct_error,
    loosened,
    may_go_without_store,
    needs_of,
)
from lsfock_gpu.scf.model import Damping
from lsfock_gpu.slabs.specification import check_molecule, identify, snapshot
from lsfock_gpu.store.folder import ATTENUATED_PREFIX

T = TypeVar("T")

REFINED = 1e-2  # how much finer than the threshold the unrounded integrals are screened


class _Open(NamedTuple):
    mol: gto.Mole
    options: Options
    scf: ScfNeeds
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
    scf: ScfNeeds
    fingerprint: tuple
    anchoring: Anchoring
    anchors: int = 0  # how many have been made
    direct: dict[tuple[float, bool], DirectIntegrals] = field(default_factory=dict)
    stores: dict[float, StoredIntegrals] = field(default_factory=dict)  # by omega
    dampings: dict[float, Damping] = field(default_factory=dict)  # by floor

    @property
    def ledgers(self) -> list[Ledger]:
        """Those that have the builds on record."""
        return [*self.stores.values()] or [*self.direct.values()]

    def damping(self, floor: float) -> Damping | None:
        if floor <= self.anchoring.smallest:
            return None
        if floor not in self.dampings:
            self.dampings[floor] = Damping.below(floor, self.mol.intor_symmetric("int1e_ovlp"))
        return self.dampings[floor]

    def matches(self, mol: gto.Mole) -> bool:
        if (current := fingerprint(mol)) != self.fingerprint:
            old, new = (identify(m, 0) for m in (self.mol, mol))
            if (old.geometry, old.basis, old.cartesian) != (new.geometry, new.basis, new.cartesian):
                return False
            self.fingerprint = current
        return True

    @property
    def unanchored_threshold(self) -> float:
        """That of a plain store as accurate as these are."""
        return self.anchoring.fine if self.anchoring.always else self.options.threshold or 0.0

    def energy_error(self, dm: Any, refined: bool, reporter: Reporter) -> float:
        """From the integrals, but for the density's distance from an anchor."""
        size = squared_size(dm, functions := int(self.mol.nao))
        if not self.stores:
            error = direct_error(self.mol, self.anchoring.fine * (REFINED if refined else 1))
        elif self.anchoring.always and not refined:
            error = direct_error(self.mol, self.anchoring.fine)
        else:
            precision = max(self.unanchored_threshold, next(iter(self.stores.values())).screening)
            error = rounding_error(dm, functions, size, precision * (REFINED if refined else 1))
        judge_outcome(size, self.mol.nelectron, error, reporter)
        return error

    def resident_bytes(self) -> int:
        return sum(stored.resident_bytes() for stored in list(self.stores.values()))

    def __reduce__(self) -> tuple:
        return type(None), ()  # a pickled or deep-copied object opens its own


def _one_at_a_time(method: Callable[..., T]) -> Callable[..., T]:
    @wraps(method)
    def locked(self: "StoreRegistry", *arguments: Any) -> T:
        with self._opening:
            return method(self, *arguments)

    return locked


class StoreRegistry:
    """Rank 0 decides what to open, and the other ranks `obey`."""

    def __init__(
        self, options: Options, ranks: Ranks, reporter: Reporter | None = None, anchor: str = "auto"
    ) -> None:
        self.options, self.ranks, self.reporter, self.anchor = options, ranks, reporter, anchor
        self._alive = weakref.WeakValueDictionary[str, StoredIntegrals]()
        self._served: dict[str, StoredIntegrals] = {}
        self._geometries = weakref.WeakSet[GeometryStores]()
        self._kept_for: Any = None  # the integrals that the kept store was last opened for
        self._kept_is_ours = False
        self._opening = threading.RLock()  # copies of a solver may run in threads
        self.team = Team(ranks, options.threads)
        self.looser = 1.0  # than usual, for the next geometries: the long steps of a search

    def __reduce__(self) -> tuple:
        return StoreRegistry, (self.options, Ranks(), None, self.anchor)

    def lead(self, work: Callable[[], T]) -> T:
        return self.team.lead(work, self.obey)

    @_one_at_a_time
    def stores_for(self, mol: gto.Mole, scf: ScfNeeds, reporter: Reporter) -> GeometryStores:
        check_molecule(mol)
        for geometry in self._geometries:
            if geometry.matches(mol):
                return geometry
        memory_budget(mol.nao_nr(), self.options, self.ranks, Reporter(), scf)
        options, anchoring = choose_anchoring(mol, self.options, self.anchor, reporter)
        options, anchoring = loosened(self.options, options, anchoring, self.looser)
        identity = identify(mol, options.threshold or 0)
        if options.store and self._kept_for not in (None, identity.digest):
            in_use = any(geometry.options.store for geometry in self._geometries)
            if in_use or not (self._kept_is_ours or options.overwrite):
                reporter.note(f"The molecule has changed, so {options.store} is left as it is.")
                options = replace(options, store=None)
            else:
                options = replace(options, overwrite=True)
        geometry = GeometryStores(snapshot(mol), options, scf, fingerprint(mol), anchoring)
        self._geometries.add(geometry)
        return geometry

    @_one_at_a_time
    def stored(self, geometry: GeometryStores, omega: float, reporter: Reporter) -> StoredIntegrals:
        if omega not in geometry.stores:
            options = geometry.options
            if omega and options.store:
                self.stored(geometry, 0.0, reporter)  # so that the folder is judged first
                folder = options.store / f"{ATTENUATED_PREFIX}{omega:+}"
                options = replace(options, store=folder, overwrite=True)
            for name, spent in (("cache", "cached_bytes"), ("disk", "disk_bytes")):
                if (limit := getattr(options, name)) is not None:
                    used = sum(
                        max(getattr(x, spent) for x in s.statistics)
                        for s in geometry.stores.values()
                    )
                    options = replace(options, **{name: max(limit - used, 0)})
            first = not geometry.stores
            if not first:  # the first store has settled the threshold
                geometry.anchoring = geometry.anchoring._replace(coarser=0.0)
            scf = needs_of(geometry.mol, options, geometry.anchoring, geometry.scf)
            stored = geometry.stores[omega] = self._open(geometry, omega, options, scf, reporter)
            if stored.threshold != options.threshold:
                geometry.options = replace(geometry.options, threshold=stored.threshold)
                geometry.anchoring = geometry.anchoring._replace(always=True)
            if first and geometry.anchoring.always:
                reporter.note(
                    f"Anchoring: the store is at threshold {stored.threshold:g}, and exact builds "
                    "correct it."
                )
            if options.store and not omega:
                self._kept_is_ours |= not stored.reused
                self._kept_for = identify(geometry.mol, stored.threshold).digest
        return geometry.stores[omega]

    def may_go_without_store(self, geometry: GeometryStores) -> bool:
        return may_go_without_store(geometry.mol, self.options, self.anchor)

    @_one_at_a_time
    def direct(
        self, geometry: GeometryStores, omega: float, refined: bool = False
    ) -> DirectIntegrals:
        if (omega, refined) not in geometry.direct:
            mol, far_field = snapshot(geometry.mol), geometry.options.far_field != "off"
            mol.omega, fine = omega, geometry.anchoring.fine * (REFINED if refined else 1)
            geometry.direct[omega, refined] = DirectIntegrals(mol, fine, far_field, self.team)
        return geometry.direct[omega, refined]

    def unrounded(
        self, geometry: GeometryStores, omega: float, reporter: Reporter
    ) -> StoredIntegrals:
        """Integrals for one build, kept nowhere."""
        threshold = max(geometry.unanchored_threshold * REFINED, 1e-14)
        options = Options(min(threshold, 1e-12), 0.0, cache=0, disk=0, gpu_cache=0, device="cpu")
        options = replace(
            options, threads=geometry.options.threads, far_field=geometry.options.far_field
        )
        return self._open(geometry, omega, options, NO_SCF, reporter, rounded=False)

    def _open(
        self,
        geometry: GeometryStores,
        omega: float,
        options: Options,
        scf: ScfNeeds,
        reporter: Reporter,
        rounded: bool = True,
    ) -> StoredIntegrals:
        mol = snapshot(geometry.mol)
        mol.omega = omega
        self.ranks.order(_Open(mol, options, scf, rounded, frozenset(self._alive)))
        stored = StoredIntegrals(mol, options, self.team, reporter, scf, rounded)
        self._alive[stored.key] = stored
        return stored

    def gather_statistics(self, stored: StoredIntegrals) -> None:
        self.ranks.order(_GatherStatistics(stored.key))
        stored.gather_statistics()

    def obey(self, order: ContractionOrder | WorkOrder | _Open | _GatherStatistics) -> None:
        if isinstance(order, ContractionOrder):
            self._served[order.key].serve(order)
        elif isinstance(order, WorkOrder):
            self.team.obey(order)
        elif isinstance(order, _GatherStatistics):
            self._served[order.key].gather_statistics()
        else:
            for key in self._served.keys() - order.alive:
                self._served.pop(key).close()
            reporter = self.reporter or Reporter()
            stored = StoredIntegrals(
                order.mol, order.options, self.team, reporter, order.scf, order.rounded
            )
            self._served[stored.key] = stored
