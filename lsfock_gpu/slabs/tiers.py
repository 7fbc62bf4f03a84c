"""Where each slab is: in memory, on disk, or nowhere, to be computed again in every build."""

import threading
import time
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np

from lsfock_gpu.errors import DamageError, DeviceError
from lsfock_gpu.runtime.reporting import Reporter
from lsfock_gpu.slabs.factory import SlabFactory, make_slabs
from lsfock_gpu.store.files import SlabFiles
from lsfock_gpu.store.format import CLASSES
from lsfock_gpu.store.memory import Arena, page_aligned
from lsfock_gpu.store.slab import Header, RemoteSlab, Slab

_WRITERS = 2
_GROUP_BYTES = 256 << 20  # the most that the slabs may take which a GPU makes at once
_TASK = "Making the store"


class VideoMemory(Protocol):
    @property
    def room(self) -> int: ...

    def take(self, number: int, slab: Slab | RemoteSlab) -> bool: ...

    def pin(self, slab: Slab) -> Slab:
        """The form in which the host caches a slab for this card."""


class DiskTier(NamedTuple):
    files: SlabFiles
    found: dict[int, Header]  # the sound slabs that are there already
    room: int = 0
    writable: bool = False
    kept: bool = False
    damage: tuple[str, ...] = ()  # what was wrong with the others


class CachedSlabs(NamedTuple):
    """All of a process's slabs, so that a build needs no Python for each."""

    numbers: np.ndarray
    slabs: list[Slab]  # kept alive for the addresses in `records`
    records: np.ndarray
    class_bytes: np.ndarray  # [slab, class]
    memory_bytes: int


def cannot_write(folder: Path, error: OSError) -> str:
    return f"cannot write to {folder}: {error.strerror}. Going on with what is stored."


class SlabTiers:
    """One process's slabs. A kept store gets all that fit; scratch only what memory cannot hold."""

    def __init__(
        self,
        factory: SlabFactory,
        reporter: Reporter,
        numbers: list[int],
        cache: int = 0,
        disk: DiskTier | None = None,
        video: VideoMemory | None = None,
    ) -> None:
        self.factory, self._reporter, self.numbers = factory, reporter, numbers
        self.cache_room, self.video = cache, video
        self.files: SlabFiles | None = disk.files if disk else None
        self.disk_room = disk.room if disk else 0
        self.kept, self.writable = (disk.kept, disk.writable) if disk else (False, False)
        self.cached: dict[int, Slab] = {}
        self.in_video: dict[int, Header] = {}
        self.on_disk = {n: disk.found[n] for n in numbers if disk and n in disk.found}
        self.nonzero = {n: x.nonzero for n, x in self.on_disk.items()}  # of every slab seen whole
        self.vetted: dict[int, int] = {}  # how many of a file's classes have sound indices
        self.made, self.making_seconds = 0, 0.0
        self.damage = list(disk.damage if disk else ())  # not yet reported
        self._lock = threading.RLock()
        self._all_cached: CachedSlabs | None = None
        if video:
            self.load_caches()

    def all_cached(self) -> CachedSlabs | None:
        """If the CPU has every one in memory."""
        if self.video or not 0 < len(self.cached) == len(self.numbers):
            return None
        if self._all_cached is None:
            slabs = [self.cached[n] for n in self.numbers]
            sizes = np.zeros((len(slabs), CLASSES), np.int64)
            for row, slab in zip(sizes, slabs, strict=True):
                for block in slab.header.blocks:
                    row[block.magnitude] = block.size
            records, memory = np.array([x.record for x in slabs]), self.cached_bytes()
            self._all_cached = CachedSlabs(np.array(self.numbers), slabs, records, sizes, memory)
        return self._all_cached

    def cached_bytes(self) -> int:
        if self._all_cached:
            return self._all_cached.memory_bytes
        return sum(slab.header.memory_bytes for slab in list(self.cached.values()))

    def body_bytes(self, classes: int) -> int:
        """Of the first classes of the slabs that are kept anywhere."""
        if cached := self.all_cached():
            return int(cached.class_bytes[:, :classes].sum())
        return sum(header.body_bytes(classes) for header in self.headers().values())

    def clear_cache(self) -> None:
        self.cached.clear()
        self._all_cached = None

    def missing(self) -> list[int]:
        held = self.headers()
        return [n for n in self.numbers if n not in held]

    def streamed(self) -> dict[int, Header]:
        in_memory = self.cached.keys() | self.in_video.keys()
        return {n: header for n, header in self.on_disk.items() if n not in in_memory}

    def headers(self) -> dict[int, Header]:
        return {n: slab.header for n, slab in self.cached.items()} | self.in_video | self.on_disk

    def reserve_cache(self, header: Header) -> bool:
        with self._lock:
            fits = header.memory_bytes <= self.cache_room
            self.cache_room -= header.memory_bytes * fits
            return fits

    def _reserve_disk(self, header: Header) -> bool:
        with self._lock:
            fits = self.writable and header.file_bytes <= self.disk_room
            self.disk_room -= header.file_bytes * fits
            return fits

    def _cache(self, number: int, slab: Slab | RemoteSlab, evict: bool) -> bool:
        """With `evict`, make room by dropping slabs that the disk has too."""
        with self._lock:
            spare = list(self.cached.keys() & self.on_disk.keys()) if evict else []
            while spare and slab.header.memory_bytes > self.cache_room:
                self.cache_room += self.cached.pop(spare.pop()).header.memory_bytes
            if not self.reserve_cache(slab.header):
                return False
        slab = slab.on_host()
        self.cached[number] = self.video.pin(slab) if self.video else slab
        return True

    def _write(self, number: int, slab: Slab | RemoteSlab) -> None:
        assert self.files is not None
        try:
            if self.writable:
                self.files.write(number, slab)
                self.on_disk[number], self.vetted[number] = slab.header, CLASSES
                return
        except OSError as error:
            self.stop_writing(error)
        if number not in self.cached and number not in self.in_video:
            self._cache(number, slab, evict=True)

    def stop_writing(self, error: OSError) -> None:
        with self._lock:
            if self.writable and self.files:
                self._reporter.warn(cannot_write(self.files.folder, error))
            self.writable, self.disk_room = False, 0

    def _place(self, number: int, slab: Slab | RemoteSlab) -> bool:
        """Cache a new slab if there is room, and say whether it should be written."""
        self.nonzero[number] = slab.header.nonzero
        if self.kept and self._reserve_disk(slab.header):
            self._remember(number, slab, evict=False)
            return True
        return not self._remember(number, slab, evict=True) and self._reserve_disk(slab.header)

    def _remember(self, number: int, slab: Slab | RemoteSlab, evict: bool) -> bool:
        if self.video and self.video.take(number, slab):
            self.in_video[number] = slab.header
            return True
        return self._cache(number, slab, evict)

    def _memory_room(self) -> int:
        return max(self.cache_room, self.video.room if self.video else 0)

    def checked(self, number: int, header: Header, image: np.ndarray, classes: int) -> Slab:
        """The slab in bytes that were just read. Raises `DamageError`."""
        vetted = self.vetted.get(number, 0)
        slab = Slab.from_image(header, image, classes, self.factory.plan.domains, vetted)
        self.vetted[number] = max(vetted, classes)
        return slab

    def is_damaged(self, number: int) -> bool:
        """Whether the copy that a build would use fails the CPU's checks."""
        try:
            if slab := self.cached.get(number):
                header, image = slab.header, slab.image
            elif self.files and number in self.on_disk:
                header = self.on_disk[number]
                self.files.read(number, image := page_aligned(header.file_bytes))
            else:
                return False
            Slab.from_image(header, image, CLASSES, self.factory.plan.domains)
        except DamageError:
            return True
        return False

    def leave_video(self) -> None:
        """Make every slab fit for the CPU again, after a card has failed."""
        self.video, self.in_video = None, {}
        for number, slab in list(self.cached.items()):
            try:
                self.cached[number] = self.checked(number, slab.header, slab.image, CLASSES)
            except DamageError as error:
                self.mend(number, error)
        self.fill()

    def load_caches(self) -> None:
        """Fill the caches from the disk now. The CPU does so during its first build instead."""

        def load(number: int) -> None:
            assert self.files is not None
            if (header := self.on_disk[number]).memory_bytes <= self._memory_room():
                image = page_aligned(header.file_bytes)
                try:
                    self.files.read(number, image)
                    slab = self.checked(number, header, image, CLASSES)
                except DamageError as error:
                    self.mend(number, error)
                else:
                    self._remember(number, slab, evict=False)

        self.factory.pool.map(load, list(self.on_disk))

    def _room(self) -> int:
        with self._lock:
            spare = 0
            if self.kept and self.disk_room < self.factory.plan.most_bytes.max():
                spare = sum(
                    self.cached[n].header.memory_bytes
                    for n in self.cached.keys() & self.on_disk.keys()
                )
            return max(self.disk_room * self.writable, self.cache_room + spare, self._memory_room())

    def fill(self) -> None:
        """Make the missing slabs while there is room, those dearest for their size first."""
        plan = self.factory.plan
        todo = sorted(self.missing(), key=lambda n: -plan.cost[n] / plan.most_bytes[n])
        if not todo or not self._room():
            return
        total, done = plan.cost[todo].sum() + 1, 0
        all_stay = not self.video and plan.most_bytes[todo].sum() < self.cache_room
        allocate, keep = Arena() if all_stay else page_aligned, self.kept or not all_stay
        backlog, writes = threading.Semaphore(2 * _WRITERS), list[Future[None]]()

        def may_fit(number: int) -> bool:
            """Slabs are seldom under a third of their upper estimate."""
            return all_stay or plan.most_bytes[number] / 3 < self._room()

        def place(number: int, slab: Slab | RemoteSlab | None) -> None:
            nonlocal done
            if slab and self._place(number, slab):
                backlog.acquire()
                write = writers.submit(self._write, number, slab)
                write.add_done_callback(lambda _: backlog.release())
                writes.append(write)
            with self._lock:
                done += plan.cost[number]
                self._reporter.progress(_TASK, done / total)

        def make(n: int) -> None:
            place(n, self.factory.make(n, keep, allocate=allocate) if may_fit(n) else None)

        self.factory.warm_up(todo[0])  # so that compiling is not timed
        self._reporter.progress(_TASK, 0)
        start, left = time.perf_counter(), todo
        with ThreadPoolExecutor(_WRITERS, "lsfock-write") as writers:
            while group := self._group_for_gpu(left := list(filter(may_fit, left))):
                try:
                    for number, slab in zip(
                        group, make_slabs(self.factory, group, keep), strict=True
                    ):
                        place(number, slab)
                except DeviceError:
                    if not self.factory.pool.offload.may_fall_back:
                        raise
                left = left[len(group) :]
            if left:
                self.factory.pool.offload.record(make_slabs.name, "cpu")
            # Where all will stay, the order is free to let the threads finish together.
            self.factory.pool.map(make, left, plan.cost[left] if all_stay else None)
        self.factory.packer.free_rooms()
        for write in writes:
            with suppress(DeviceError):  # the slab went with the card, and is recomputed
                write.result()
        self._reporter.progress(_TASK, 1)
        self.making_seconds = time.perf_counter() - start
        self.made = len(todo) - len(self.missing())

    def _group_for_gpu(self, numbers: list[int]) -> list[int]:
        """The first of them, or none if the CPU is to make the rest."""
        sizes = np.cumsum(self.factory.plan.most_bytes[numbers])
        group = numbers[: max(int(np.searchsorted(sizes, _GROUP_BYTES)), 1)]
        return group if group and make_slabs.is_offered(self.factory, group, True) else []

    def recompute(self, number: int, classes: int) -> Slab:
        """A slab that is kept nowhere."""
        if number in self.nonzero:
            return self.factory.make(number, keep=False, classes=classes)
        slab = self.factory.make(number, keep=False)
        self.nonzero[number] = slab.header.nonzero
        return slab

    def mend(self, number: int, error: DamageError) -> Slab:
        """Make a damaged slab again, and put it back where that is possible."""
        with self._lock:
            self.damage.append(f"slab {number}: {error}")
            if header := self.on_disk.pop(number, None):
                self.disk_room += header.file_bytes
            if dropped := self.cached.pop(number, None):
                self._all_cached = None
                self.cache_room += dropped.header.memory_bytes
        slab = self.factory.make(number)
        self.nonzero[number] = slab.header.nonzero
        if self._reserve_disk(slab.header):
            self._write(number, slab)
        else:
            self._cache(number, slab, evict=False)
        return slab

    def report_damage(self) -> bool:
        found, self.damage = self.damage, []
        if found:
            more = f", and {len(found) - 1} more" if len(found) > 1 else ""
            where = self.files.folder if self.files else "memory"
            outcome = "mended" if self.writable else "left as it is, since it cannot be written"
            self._reporter.warn(
                f"the store in {where} is damaged ({found[0]}{more}). "
                f"Those parts are recomputed, and the store is {outcome}."
            )
        return bool(found)
