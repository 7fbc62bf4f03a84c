"""Make any slab of a plan, on demand."""

import hashlib
import threading
from collections.abc import Sequence
from functools import cached_property
from itertools import chain

import numpy as np

from lsfock_gpu.densities.layout import Blocking
from lsfock_gpu.farfield.split import find_far
from lsfock_gpu.integrals.source import Source
from lsfock_gpu.runtime.offload import stage
from lsfock_gpu.runtime.ranks import Ranks
from lsfock_gpu.runtime.threads import ThreadPool
from lsfock_gpu.simd.values import WIDTH
from lsfock_gpu.slabs.making import TOLERANCE, IntegralPacker
from lsfock_gpu.slabs.plan import Panels, Plan, cut_into_slabs, make_plan
from lsfock_gpu.slabs.specification import StoreSpecification
from lsfock_gpu.store import format as fmt
from lsfock_gpu.store.memory import Allocator, page_aligned
from lsfock_gpu.store.slab import RemoteSlab, Slab


class SlabFactory:
    def __init__(
        self, wanted: StoreSpecification, plan: Plan, pool: ThreadPool, source: Source | None = None
    ) -> None:
        """`source` is the one that the plan was made from, if that is still at hand."""
        self.mol, self.sites, self.plan, self.pool = wanted.mol, wanted.sites, plan, pool
        self.threshold, self.step, self.weights = wanted.threshold, wanted.step, wanted.weights
        self._source, self._lock = source, threading.Lock()
        self._packer: IntegralPacker | None = None

    @classmethod
    def with_new_plan(
        cls, wanted: StoreSpecification, pool: ThreadPool, ranks: Ranks | None = None
    ) -> "SlabFactory":
        """Collective. Ranks share the survey, unless their CPUs arrange the pairs differently."""
        ranks, threshold = ranks or Ranks(), wanted.threshold
        with ranks.together():
            source = Source.arrange(wanted.mol, threshold, TOLERANCE * threshold, pool)
            far = find_far(source, threshold, pool) if wanted.far_field else None
        choices, source = [*source.arrangement, *[far] * (far is not None)], source.only(far)
        digest = hashlib.sha256(b"".join(np.asarray(x).tobytes() for x in choices)).digest()
        sharing = ranks if len(set(ranks.gather(digest))) == 1 else Ranks()
        with ranks.together():
            batches = range(sharing.rank, source.batches, sharing.size)
            slabs = cut_into_slabs(source, threshold, pool, batches)
        plan = make_plan(source, list(chain(*sharing.gather(slabs))), far)
        if len(set(ranks.gather(plan.digest))) > 1:
            return cls(wanted, ranks.broadcast(plan), pool)
        return cls(wanted, plan, pool, source)

    @cached_property
    def panels(self) -> Panels:
        return Panels(self.plan, self.sites)

    @cached_property
    def blocking(self) -> Blocking:
        return Blocking.of_slots(self.sites.function_slots(self.plan.site_slots), self.plan.domains)

    @property
    def packer(self) -> IntegralPacker:
        """Set up on first use: a run on a whole store never needs the engine."""
        with self._lock:
            if self._packer is None:
                tolerance = TOLERANCE * self.threshold
                source = self._source or Source.restore(
                    self.mol, self.plan.arrangement, tolerance, self.pool
                )
                source = source.only(self.plan.far)
                self._packer = IntegralPacker(source, self.threshold, self.step)
            return self._packer

    def tiles(self, number: int) -> np.ndarray:
        tiles = self.packer.source.tiles_near(self.plan.batch[number], self.threshold)
        return tiles[(tiles >= self.plan.first_tile[number]) & (tiles < self.plan.end_tile[number])]

    def lanes(self, number: int) -> np.ndarray:
        return self.plan.lanes[self.panels.of_slab[number]]

    def warm_up(self, number: int) -> None:
        """Compile the engine and make this thread's room, so that neither is timed as work."""
        self.packer.make(self.plan.batch[number], np.zeros(0, np.int64), self.lanes(number), False)

    def make(
        self,
        number: int,
        keep: bool = True,
        classes: int = fmt.CLASSES,
        allocate: Allocator = page_aligned,
    ) -> Slab:
        """With fewer than all `classes`, blocks too small to reach those are left out."""
        cutoff = (
            self.step * (2.0 ** (fmt.MOST_WIDTH[classes] - 1) - 1) if classes < fmt.CLASSES else 0.0
        )
        batch = self.plan.batch[number]
        return self.packer.make(
            batch, self.tiles(number), self.lanes(number), keep, cutoff, allocate
        )


@stage("making the store", lambda factory, numbers, _: WIDTH * factory.plan.cost[numbers].sum())
def make_slabs(factory: SlabFactory, numbers: list[int], keep: bool) -> Sequence[Slab | RemoteSlab]:
    return factory.pool.map(lambda n: factory.make(n, keep), numbers, factory.plan.cost[numbers])
