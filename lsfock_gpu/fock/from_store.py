"""One molecule's stored integrals, and J and K from them."""

import secrets
import threading
import time
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from pyscf import gto

from lsfock_gpu.cpu.device import Outcome
from lsfock_gpu.densities.layout import Pass, prepare, unblock
from lsfock_gpu.densities.parts import RealParts
from lsfock_gpu.farfield.field import UnstoredBlocks, cutoffs_for
from lsfock_gpu.fock.budget import NO_SCF, ScfNeeds, memory_needed
from lsfock_gpu.fock.ledger import Ledger, RankStatistics
from lsfock_gpu.fock.opening import open_store
from lsfock_gpu.options import Options
from lsfock_gpu.runtime.reporting import Reporter
from lsfock_gpu.runtime.team import Member, Team
from lsfock_gpu.runtime.threads import ThreadPool
from lsfock_gpu.runtime.units import time_text
from lsfock_gpu.spelling import option

JK = tuple[np.ndarray | None, np.ndarray | None]
CONTRACTION = "contracting the store"  # its name among the stages


class ContractionOrder(NamedTuple):
    """Rank 0's order to the others to contract some densities."""

    key: str  # which integrals
    contraction: Pass


def by_real_parts(
    wanted: Pass,
    hermi: int,
    stack_limit: int,
    pool: ThreadPool,
    contract: Callable[[Pass], np.ndarray],
) -> JK:
    """J and K of any matrices, by a `contract` that takes real symmetric or antisymmetric ones."""
    dm, with_j, with_k = wanted.matrices, bool(wanted.coulomb_count), wanted.with_k
    parts = RealParts(dm.reshape(-1, *dm.shape[-2:]), hermi, with_k, pool, wanted.is_change)
    coulomb: list[np.ndarray] = []
    exchange: list[np.ndarray] = []
    for first in range(0, len(parts.matrices) * (with_j or with_k), stack_limit):
        matrices = parts.matrices[first : first + stack_limit]
        count = int(np.clip(parts.symmetric - first, 0, len(matrices))) * with_j
        sums = contract(wanted._replace(matrices=matrices, coulomb_count=count))
        coulomb += list(sums[:count])
        exchange += list(sums[count:])
    j = parts.combine(coulomb, 2.0).reshape(dm.shape) if with_j else None
    k = parts.combine(exchange, 1.0).reshape(dm.shape) if with_k else None
    return j, k


class StoredIntegrals(Ledger):
    """Under MPI, every rank makes one. Rank 0 then calls `jk` while the others `serve`."""

    def __init__(
        self,
        mol: gto.Mole,
        options: Options,
        team: Team,
        reporter: Reporter,
        scf: ScfNeeds = NO_SCF,
        rounded: bool = True,
    ) -> None:
        start, ranks = time.perf_counter(), team.ranks
        opened = open_store(mol, options, team, reporter, scf, rounded)
        super().__init__(int(mol.nao_nr()))
        self._ranks, self._reporter = ranks, reporter
        self._one_pass = threading.Lock()  # a pass takes all the threads, or the whole card
        self.tiers, self.device, self.kept, self.reused, self._resources = opened
        self.factory = self.tiers.factory
        self.threshold = self.factory.threshold
        self.screening = self.threshold if options.screening is None else options.screening
        self.key = ranks.broadcast(secrets.token_hex(8))
        self._store_seconds, self._busy_seconds = time.perf_counter() - start, 0.0
        if rounded:
            self._report_recomputing()
        self.stack_limit = min(ranks.gather(self.device.most_densities()))
        self.statistics = ranks.gather(self._statistics())

    def _report_recomputing(self) -> None:
        tiers, plan = self.tiers, self.factory.plan
        if missing := tiers.missing():
            size, cost = (
                x[missing].sum() / x[tiers.numbers].sum() for x in (plan.most_bytes, plan.cost)
            )
            price = f"{cost:.0%} of the time that making them all takes"
            if tiers.made + len(missing) == len(tiers.numbers) and cost < 0.9:
                price += f", about {time_text(tiers.making_seconds * cost / (1 - cost))}"
            self._reporter.warn(
                f"about {size:.0%} of the integrals fit neither the cache nor the disk and are "
                f"recomputed in every build, which adds up to {price}. "
                f"More {option('cache')} or {option('disk')} would save that."
            )

    def _statistics(self) -> RankStatistics:
        tiers, kept = self.tiers, self.kept
        if kept:
            size = kept.counted_bytes()
        else:
            size = sum(header.file_bytes for header in tiers.headers().values())
        return RankStatistics(
            device=self.device.name,
            threads=self.factory.pool.size,
            slabs=len(tiers.numbers),
            nonzero=sum(tiers.nonzero.values()),
            bytes=size,
            cached_bytes=tiers.cached_bytes(),
            disk_bytes=sum(header.file_bytes for header in tiers.on_disk.values()),
            recomputed_nonzero=sum(tiers.nonzero.get(n, 0) for n in tiers.missing()),
            reused=self.reused,
            store_seconds=self._store_seconds,
            making_seconds=tiers.making_seconds,
            build_seconds=self._busy_seconds,
        )

    def jk(
        self,
        dm: np.ndarray,
        hermi: int,
        with_j: bool,
        with_k: bool,
        is_change: bool = False,
        tolerance: float = 0.0,
    ) -> JK:
        """As `pyscf.scf.hf.get_jk`. `is_change` marks `dm` as a step in a larger density, and
        `tolerance` as trial vectors that need no more relative precision."""
        start, counts = time.perf_counter(), np.zeros(3, np.int64)

        def contract(contraction: Pass) -> np.ndarray:
            self._ranks.order(ContractionOrder(self.key, contraction))
            sums, more = self._contract(contraction)
            counts[:] += more
            return sums

        wanted = Pass(self.unscaled(self.checked(dm)), with_j, with_k, is_change, tolerance)
        jk = by_real_parts(wanted, hermi, self.stack_limit, self.factory.pool, contract)
        j, k = (None if x is None else self.unscaled(x) for x in jk)
        self.record(start, *counts.tolist())
        return j, k

    @property
    def is_scaled(self) -> bool:
        return self.factory.weights is not None

    def unscaled(self, matrices: np.ndarray) -> np.ndarray:
        """Over the functions' weights: a density on its way in, or J or K on the way out."""
        weights = self.factory.weights
        if weights is None:
            return matrices
        found = matrices / weights
        return np.divide(found, weights[:, None], out=found)

    def serve(self, order: ContractionOrder) -> None:
        """Take part in the pass that rank 0 has just announced."""
        self._contract(order.contraction)

    def _near(self, contraction: Pass) -> tuple[np.ndarray, tuple[int, int, int]]:
        """The sums; and the bytes read, the integrals used and the bytes used."""
        factory, pool = self.factory, self.factory.pool
        densities = prepare(factory.blocking, contraction, self.screening, factory.step, pool)
        if densities.classes:
            outcome = self.device.contract(self.tiers, densities)
            pool.offload.record(CONTRACTION, self.device.name)
            self.tiers.report_damage()
        else:
            nothing = np.zeros_like(densities.double)
            outcome = Outcome(
                nothing[: densities.coulomb_count], nothing[: densities.exchange_count], 0, 0
            )
        densities = densities._replace(double=np.zeros(0), single=np.zeros(0))  # frees them
        sums = unblock(factory.blocking, densities, factory.step, pool, *outcome[:2])
        needed = self.tiers.body_bytes(densities.classes)
        return sums, (outcome.bytes_read, outcome.integrals_used, needed)

    @cached_property
    def _far_field(self) -> UnstoredBlocks:
        factory = self.factory
        return UnstoredBlocks(factory.packer.source, factory.plan.far, self.threshold, False)

    def _near_and_far(self, contraction: Pass) -> tuple[np.ndarray, tuple[int, int, int]]:
        member = Member(self._ranks.rank, self._ranks.size, self.factory.pool)
        given = (
            member,
            contraction,
            cutoffs_for(contraction, self.screening, self.threshold, member.pool),
        )
        if self.device.name == "cpu":
            sums, counts = self._near(contraction)
            return self._far_field.sums(*given, onto=sums), counts
        # The CPU is idle while the card works.
        with member.pool.meanwhile(partial(self._far_field.sums, *given)) as far:
            sums, counts = self._near(contraction)
            sums += far()
        return sums, counts

    def _contract(self, contraction: Pass) -> tuple[np.ndarray, np.ndarray]:
        start, whole = time.perf_counter(), self.factory.plan.far is None
        with self._ranks.together(), self._one_pass:
            sums, counts = self._near(contraction) if whole else self._near_and_far(contraction)
            self._busy_seconds += time.perf_counter() - start
        self._ranks.add_up(sums)
        return sums, np.sum(self._ranks.gather(counts), axis=0)

    def resident_bytes(self) -> int:
        """The memory that the cache and the builds' buffers take."""
        return self.tiers.cached_bytes() + memory_needed(
            self.functions, self.factory.pool.size, NO_SCF
        )

    def gather_statistics(self) -> None:
        """Bring `statistics` up to date. Collective."""
        self.statistics = self._ranks.gather(self._statistics())

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            self.tiers.clear_cache()
            self._resources.close()
