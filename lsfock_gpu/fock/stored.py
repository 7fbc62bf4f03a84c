"""One molecule's stored integrals, and J and K from them."""

import secrets
import threading
import time
from typing import NamedTuple

import numpy as np
from pyscf import gto

from lsfock_gpu.cpu.device import Outcome
from lsfock_gpu.densities.blocked import Request, prepare, unblock
from lsfock_gpu.densities.parts import RealParts
from lsfock_gpu.errors import InputError, LsfockError
from lsfock_gpu.fock.budget import NO_SCF, ScfNeeds, memory_needed
from lsfock_gpu.fock.opening import open_store
from lsfock_gpu.options import Options
from lsfock_gpu.runtime.ranks import Ranks
from lsfock_gpu.runtime.reporting import Reporter
from lsfock_gpu.runtime.units import time_text

JK = tuple[np.ndarray | None, np.ndarray | None]


class Build(NamedTuple):
    seconds: float
    bytes_read: int
    integrals_used: int
    bytes_used: int  # of the classes that screening let through, wherever they came from
    finished: float  # by the clock, which orders the builds of several stores


class ContractionOrder(NamedTuple):
    """Rank 0's order to the others to contract some densities."""

    key: str  # which integrals
    request: Request


class RankStatistics(NamedTuple):
    """What one process holds and has done."""

    device: str
    threads: int
    slabs: int
    nonzero: int
    bytes: int
    cached_bytes: int
    disk_bytes: int
    recomputed_nonzero: int
    reused: bool
    store_seconds: float  # set-up and waiting for other ranks included
    making_seconds: float
    build_seconds: float


class StoredIntegrals:
    """Under MPI, every rank makes one. Rank 0 then calls `jk` while the others `serve`."""

    def __init__(
        self,
        mol: gto.Mole,
        options: Options,
        ranks: Ranks,
        reporter: Reporter,
        scf: ScfNeeds = NO_SCF,
        rounded: bool = True,
    ) -> None:
        start = time.perf_counter()
        self._ranks, self._reporter, self._closed = ranks, reporter, False
        self._one_pass = threading.Lock()  # a pass takes all the threads, or the whole card
        self.builds: list[Build] = []
        opened = open_store(mol, options, ranks, reporter, scf, rounded)
        self.tiers, self.device, self.kept, self.reused, self._resources = opened
        self.factory, self.functions = self.tiers.factory, int(mol.nao_nr())
        self.threshold = self.factory.threshold
        self.screening = self.threshold if options.screening is None else options.screening
        self.key = ranks.broadcast(secrets.token_hex(8))
        self._store_seconds, self._busy_seconds = time.perf_counter() - start, 0.0
        if rounded:
            self._report_recomputing()
        self._stack_limit = min(ranks.gather(self.device.most_densities()))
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
                "More --cache or --disk would save that."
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
            cached_bytes=sum(slab.header.memory_bytes for slab in tiers.cached.values()),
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
        start, dm = time.perf_counter(), self.checked(dm)
        parts = RealParts(dm.reshape(-1, *dm.shape[-2:]), hermi, with_k)
        coulomb: list[np.ndarray] = []
        exchange: list[np.ndarray] = []
        counts = np.zeros(3, np.int64)
        for first in range(0, len(parts.matrices) * (with_j or with_k), self._stack_limit):
            matrices = parts.matrices[first : first + self._stack_limit]
            coulomb_count = int(np.clip(parts.symmetric - first, 0, len(matrices))) * with_j
            request = Request(matrices, coulomb_count, with_k, is_change, tolerance)
            self._ranks.order(ContractionOrder(self.key, request))
            sums, more = self._contract(request)
            coulomb += list(sums[:coulomb_count])
            exchange += list(sums[coulomb_count:])
            counts += more
        j = parts.combine(coulomb, 2.0).reshape(dm.shape) if with_j else None
        k = parts.combine(exchange, 1.0).reshape(dm.shape) if with_k else None
        (read, used, size), now = counts.tolist(), time.perf_counter()
        self.builds.append(Build(now - start, read, used, size, now))
        return j, k

    def checked(self, dm: np.ndarray) -> np.ndarray:
        if self._closed:
            raise LsfockError("these integrals are closed. Make a new FockBuilder.")
        try:
            dm = np.asarray(dm)
        except ValueError as error:
            raise InputError("each density of a stack must have the same shape.") from error
        if dm.shape[-2:] != (self.functions,) * 2 or dm.dtype.kind not in "iufc":
            raise InputError(
                f"a density must be numbers of shape (..., {self.functions}, {self.functions}), "
                f"not {dm.dtype} of shape {dm.shape}."
            )
        if not np.isfinite(dm).all():
            raise InputError("the density holds NaN or infinity. Check where it came from.")
        return dm.astype(np.result_type(dm, np.float64), copy=False)

    def serve(self, order: ContractionOrder) -> None:
        """Take part in the pass that rank 0 has just announced."""
        self._contract(order.request)

    def _contract(self, request: Request) -> tuple[np.ndarray, np.ndarray]:
        factory, start = self.factory, time.perf_counter()
        with self._ranks.together(), self._one_pass:
            densities = prepare(factory.blocking, request, self.screening, factory.step)
            if densities.classes:
                outcome = self.device.contract(self.tiers, densities)
                self.tiers.report_damage()
            else:
                nothing = np.zeros_like(densities.double)
                outcome = Outcome(
                    nothing[: densities.coulomb_count], nothing[: densities.exchange_count], 0, 0
                )
            sums = unblock(factory.blocking, densities, factory.step, *outcome[:2])
            self._busy_seconds += time.perf_counter() - start
        self._ranks.add_up(sums)
        needed = sum(
            header.body_bytes(densities.classes) for header in self.tiers.headers().values()
        )
        counts = self._ranks.gather((outcome.bytes_read, outcome.integrals_used, needed))
        return sums, np.sum(counts, axis=0)

    def resident_bytes(self) -> int:
        """The memory that the cache and the builds' buffers take."""
        cached = sum(slab.header.memory_bytes for slab in list(self.tiers.cached.values()))
        return cached + memory_needed(self.functions, self.factory.pool.size, NO_SCF)

    def gather_statistics(self) -> None:
        """Bring `statistics` up to date. Collective."""
        self.statistics = self._ranks.gather(self._statistics())

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            self.tiers.cached.clear()
            self._resources.close()
