"""One molecule's stored integrals, and J and K from them."""

import secrets
import time
from typing import NamedTuple

import numpy as np
from pyscf import gto

from lsfock_gpu.errors import InputError, LsfockError
from lsfock_gpu.fock.budget import memory_budget
from lsfock_gpu.fock.cpu import Outcome
from lsfock_gpu.fock.densities import Request, prepare, unblock
from lsfock_gpu.fock.opening import Storage, for_rank
from lsfock_gpu.fock.parts import RealParts
from lsfock_gpu.fock.recipe import Recipe, check_molecule
from lsfock_gpu.gpu.choice import choose_device
from lsfock_gpu.options import DEFAULT_THRESHOLD, Options
from lsfock_gpu.reporting import Reporter
from lsfock_gpu.store.folder import folder_bytes
from lsfock_gpu.team import Team
from lsfock_gpu.threads import Crew
from lsfock_gpu.units import time_text

JK = tuple[np.ndarray | None, np.ndarray | None]


class Build(NamedTuple):
    seconds: float
    bytes_read: int
    integrals_used: int
    bytes_used: int  # of the classes that screening let through, wherever they came from
    finished: float  # by the clock, which orders the builds of several stores


class Pass(NamedTuple):
    """Rank 0's order to the others to contract the densities that follow."""

    key: str  # which integrals
    flags: tuple[int, bool, bool]  # the rest of the request


class Share(NamedTuple):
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
    """In a team, every rank makes one. Rank 0 then calls `jk` while the others `serve`."""

    def __init__(
        self,
        mol: gto.Mole,
        options: Options,
        team: Team,
        reporter: Reporter,
        spins: int = 0,
        rounded: bool = True,
    ) -> None:
        start = time.perf_counter()
        self._team, self._reporter, self._closed = team, reporter, False
        self.builds: list[Build] = []
        with team.together():
            check_molecule(mol)
            options, self.functions = for_rank(options, team.rank), int(mol.nao_nr())
            self.threshold = options.threshold or DEFAULT_THRESHOLD
            self.screening = self.threshold if options.screening is None else options.screening
            budget = memory_budget(self.functions, options, team, reporter, spins)
            self.recipe = Recipe(mol, self.threshold, Crew(budget.threads), rounded)
            make_device = choose_device(options, team, reporter)
            self.storage = Storage(self.recipe, options, team, reporter)
        self.key = team.broadcast(secrets.token_hex(8))
        try:
            self.shelf = self.storage.open_shelf(budget)
            with team.together():
                self.device = make_device(self.shelf, budget.spare)
            self.storage.stock(self.shelf)
        except BaseException:
            self.storage.close()
            raise
        self._store_seconds, self._busy_seconds = time.perf_counter() - start, 0.0
        if rounded:
            self._report_recomputing()
        self._stack_limit = min(team.gather(self.device.most_densities()))
        self.shares = team.gather(self._share())

    def _report_recomputing(self) -> None:
        shelf, plan = self.shelf, self.recipe.plan
        if missing := shelf.missing():
            size, cost = (
                x[missing].sum() / x[shelf.numbers].sum() for x in (plan.most_bytes, plan.cost)
            )
            price = f"{cost:.0%} of the time that making them all takes"
            if shelf.made + len(missing) == len(shelf.numbers) and cost < 0.9:
                price += f", about {time_text(shelf.making_seconds * cost / (1 - cost))}"
            self._reporter.warn(
                f"about {size:.0%} of the integrals fit neither the cache nor the disk and are "
                f"recomputed in every build, which adds up to {price}. "
                "More --cache or --disk would save that."
            )

    def _share(self) -> Share:
        shelf, kept = self.shelf, self.storage.kept
        if kept:
            size = folder_bytes(kept.folder) if self.storage.counts_bytes else 0
        else:
            size = sum(header.file_bytes for header in shelf.headers().values())
        return Share(
            device=self.device.name,
            threads=self.recipe.crew.size,
            slabs=len(shelf.numbers),
            nonzero=sum(shelf.nonzero.values()),
            bytes=size,
            cached_bytes=sum(slab.header.memory_bytes for slab in shelf.cached.values()),
            disk_bytes=sum(header.file_bytes for header in shelf.on_disk.values()),
            recomputed_nonzero=sum(shelf.nonzero.get(n, 0) for n in shelf.missing()),
            reused=not self.storage.was_empty,
            store_seconds=self._store_seconds,
            making_seconds=shelf.making_seconds,
            build_seconds=self._busy_seconds,
        )

    def jk(
        self, dm: np.ndarray, hermi: int, with_j: bool, with_k: bool, is_change: bool = False
    ) -> JK:
        """As `pyscf.scf.hf.get_jk`. `is_change` marks `dm` as a step in a larger density."""
        start, dm = time.perf_counter(), self.checked(dm)
        parts = RealParts(dm.reshape(-1, *dm.shape[-2:]), hermi, with_k)
        coulomb: list[np.ndarray] = []
        exchange: list[np.ndarray] = []
        counts = np.zeros(3, np.int64)
        for first in range(0, len(parts.matrices) * (with_j or with_k), self._stack_limit):
            matrices = parts.matrices[first : first + self._stack_limit]
            coulomb_count = int(np.clip(parts.symmetric - first, 0, len(matrices))) * with_j
            request = Request(matrices, coulomb_count, with_k, is_change)
            self._team.order(Pass(self.key, request[1:]))
            self._team.broadcast_array(matrices)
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

    def serve(self, order: Pass) -> None:
        """Take part in the pass that rank 0 has just announced."""
        self._contract(Request(self._team.broadcast_array(None), *order.flags))

    def _contract(self, request: Request) -> tuple[np.ndarray, np.ndarray]:
        recipe, start = self.recipe, time.perf_counter()
        with self._team.together():
            densities = prepare(recipe.blocking, request, self.screening, recipe.step)
            if densities.classes:
                outcome = self.device.contract(densities)
                self.shelf.report_damage()
            else:
                nothing = np.zeros_like(densities.double)
                outcome = Outcome(
                    nothing[: densities.coulomb_count], nothing[: densities.exchange_count], 0, 0
                )
            sums = unblock(recipe.blocking, densities, recipe.step, *outcome[:2])
            self._busy_seconds += time.perf_counter() - start
        self._team.add_up(sums)
        needed = sum(
            header.body_bytes(densities.classes) for header in self.shelf.headers().values()
        )
        counts = self._team.gather((outcome.bytes_read, outcome.integrals_used, needed))
        return sums, np.sum(counts, axis=0)

    def take_stock(self) -> None:
        """Bring `shares` up to date. Collective."""
        self.shares = self._team.gather(self._share())

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            self.device.close()
            self.shelf.cached.clear()
            self.storage.close()
