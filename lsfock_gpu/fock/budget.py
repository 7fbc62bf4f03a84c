"""How much memory and disk a job may use."""

from pathlib import Path
from typing import NamedTuple

from lsfock_gpu.cpu.device import bytes_per_density
from lsfock_gpu.cpu.panel import stack_buffer_bytes
from lsfock_gpu.errors import LsfockError
from lsfock_gpu.options import Options
from lsfock_gpu.runtime import machine
from lsfock_gpu.runtime.ranks import Ranks
from lsfock_gpu.runtime.reporting import Reporter
from lsfock_gpu.runtime.units import size_text
from lsfock_gpu.slabs.streaming import READERS

_SLAB_BYTES = 20_000_000  # a large one
_SCF_MATRICES = 36  # DIIS keeps 16; the rest are PySCF's, LAPACK's and the history of builds


class ScfNeeds(NamedTuple):
    """What an SCF holds besides the builds, and what it can make do with."""

    spins: int = 0  # its densities
    grid_bytes: int = 0
    stores: int = 1  # a range-separated functional has two
    coarser: float = 0.0  # the threshold to take instead if the stores would not fit the cache


NO_SCF = ScfNeeds()


class Budget(NamedTuple):
    threads: int
    needed: int  # memory apart from the cache
    cache: int
    spare: int  # memory for stacks of densities


def memory_needed(functions: int, threads: int, scf: ScfNeeds) -> int:
    spins = scf.spins
    builds = max(spins, 1) * bytes_per_density(int(1.2 * functions) + 32, threads)
    buffers = min(_SLAB_BYTES, functions**4) * (READERS + 2 + 3 * threads)
    buffers += threads * stack_buffer_bytes()
    return builds + buffers + 8 * functions**2 * _SCF_MATRICES * spins + scf.grid_bytes


def memory_budget(
    functions: int, options: Options, ranks: Ranks, reporter: Reporter, scf: ScfNeeds = NO_SCF
) -> Budget:
    threads, free = options.threads or ranks.cores(), machine.free_memory()
    needed = memory_needed(functions, threads, NO_SCF if ranks.rank else scf)
    others = (ranks.local_size - 1) * memory_needed(functions, threads, NO_SCF)
    if needed + others > free:
        raise LsfockError(
            f"the matrices{' and the grid' * bool(scf.grid_bytes)} "
            f"for {functions:,} basis functions need about "
            f"{size_text(needed + others)} "
            f"of memory, and {size_text(free)} is free. Use a smaller basis, fewer threads or a "
            "machine with more memory."
        )
    left = int(0.9 * (free - needed - others)) // ranks.local_size
    cache = min(free // 2 // ranks.local_size, left) if options.cache is None else options.cache
    if cache > left:
        reporter.note(f"The cache is held to {size_text(left)}, since no more memory is free.")
        cache = left
    return Budget(threads, needed, cache, needed + (left - cache) // 4)


def store_place(options: Options) -> Path:
    return options.store or options.scratch or machine.default_scratch()


def disk_budget(options: Options, budget: Budget, used: int = 0, sharing: int = 1) -> int:
    """Bytes that may still be written, where `used` are there and `sharing` ranks write."""
    place = store_place(options)
    free = machine.free_disk(place)
    free -= min(free // 20, 2 << 30)
    if machine.file_system(place) in machine.MEMORY_FILE_SYSTEMS:
        free = min(free, max(machine.free_memory() - budget.needed - budget.cache, 0) // 2)
    room = free // sharing
    return room if options.disk is None else min(room, max(options.disk - used, 0))
