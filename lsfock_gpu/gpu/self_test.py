"""Compare a GPU with the CPU on a small store, through every kernel and every tier."""

from pathlib import Path

import numpy as np
from pyscf import gto

from lsfock_gpu.cpu.device import Cpu
from lsfock_gpu.densities.blocked import Request, prepare
from lsfock_gpu.gpu.device import Gpu
from lsfock_gpu.gpu.driver import Card
from lsfock_gpu.runtime import machine
from lsfock_gpu.runtime.reporting import Reporter
from lsfock_gpu.runtime.threads import ThreadPool
from lsfock_gpu.slabs.factory import SlabFactory
from lsfock_gpu.slabs.specification import StoreSpecification
from lsfock_gpu.slabs.tiers import DiskTier, SlabTiers
from lsfock_gpu.store.files import SlabFiles
from lsfock_gpu.store.scratch import Scratch

# Far enough apart for all five classes, and near enough for rows wider than 32 bits.
_ATOMS = "Li 0 0 0; H 0 0.4 1.5; H 0.3 3.2 3.9; H 0.2 5.6 5.2"
_THRESHOLD = 1e-10
_AGREEMENT = 5.0  # in rounding steps; single precision sums in another order


def compare_with_cpu(card: Card, folder: Path | None = None) -> None:
    """Raises an error if they differ."""
    mol = gto.M(atom=_ATOMS, basis="sto-3g", verbose=0, parse_arg=False)
    factory = SlabFactory.with_new_plan(StoreSpecification.of(mol, _THRESHOLD), ThreadPool(1))
    numbers = list(range(len(factory.plan)))
    on_cpu = SlabTiers(factory, Reporter(), numbers, cache=1 << 30)
    on_cpu.fill()
    scratch: Scratch | None
    try:
        scratch = Scratch(folder or machine.default_scratch())
        disk = DiskTier(SlabFiles(scratch.folder, "", ""), {}, 1 << 30, writable=True)
    except OSError:
        scratch = disk = None  # those slabs are recomputed instead
    try:
        # Room for about one slab in each cache sends the others to the disk.
        cache = max(slab.header.memory_bytes for slab in on_cpu.cached.values())
        gpu = Gpu(card, factory, numbers, cache, 3, 1)
        on_gpu = SlabTiers(factory, Reporter(), numbers, cache, disk, gpu.video)
        on_gpu.fill()
        matrices = np.random.default_rng(0).uniform(-0.5, 0.5, (3, mol.nao, mol.nao))
        for count, with_k in ((1, True), (3, True), (1, False), (3, False)):
            request = Request(matrices[:count], count - (with_k and count > 1), with_k, False)
            densities = prepare(factory.blocking, request, _THRESHOLD, factory.step)
            expected, found = (
                Cpu(factory, 0).contract(on_cpu, densities),
                gpu.contract(on_gpu, densities),
            )
            worst = np.max(
                [np.abs(x - y).max(initial=0) for x, y in zip(expected[:2], found[:2], strict=True)]
            )
            if not worst < _AGREEMENT or expected.integrals_used != found.integrals_used:
                raise RuntimeError(f"J and K differ from the CPU's by {worst * factory.step:.1e}")
        if on_gpu.damage:
            raise RuntimeError(f"sound data arrived damaged: {on_gpu.damage[0]}")
    finally:
        if scratch:
            scratch.close()
