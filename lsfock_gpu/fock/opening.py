"""Open or start a store on every rank, share out its slabs, and make those that are missing."""

import socket
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pyscf import gto

from lsfock_gpu.cpu.device import Device
from lsfock_gpu.errors import LsfockError
from lsfock_gpu.fock.budget import ScfNeeds, disk_budget, memory_budget, store_place
from lsfock_gpu.fock.choice import choose_gpu, open_device
from lsfock_gpu.fock.forecast import forecast
from lsfock_gpu.fock.store_plan import for_rank, plan_slabs
from lsfock_gpu.options import DEFAULT_THRESHOLD, Options
from lsfock_gpu.runtime import machine
from lsfock_gpu.runtime.ranks import share_out
from lsfock_gpu.runtime.reporting import Reporter
from lsfock_gpu.runtime.team import Team
from lsfock_gpu.runtime.units import size_text
from lsfock_gpu.slabs.factory import SlabFactory
from lsfock_gpu.slabs.kept import KeptFolder
from lsfock_gpu.slabs.plan import Plan
from lsfock_gpu.slabs.specification import StoreSpecification, check_molecule, identify
from lsfock_gpu.slabs.tiers import DiskTier, SlabTiers, cannot_write
from lsfock_gpu.spelling import option
from lsfock_gpu.store.files import SlabFiles
from lsfock_gpu.store.folder import folder_bytes
from lsfock_gpu.store.manifest import as_runs
from lsfock_gpu.store.scratch import Scratch, clear_abandoned


class OpenStore(NamedTuple):
    tiers: SlabTiers
    device: Device
    kept: KeptFolder | None
    reused: bool
    resources: ExitStack  # closing it frees the device, the locks and the scratch folder


def open_store(
    mol: gto.Mole, options: Options, team: Team, reporter: Reporter, scf: ScfNeeds, rounded: bool
) -> OpenStore:
    """Collective."""
    ranks, pool = team.ranks, team.pool
    with ExitStack() as resources:
        # Whatever can be refused is refused before any work.
        with ranks.together():
            check_molecule(mol)
            options = for_rank(options, ranks.rank)
            budget = memory_budget(int(mol.nao_nr()), options, ranks, reporter, scf)
            threshold, far_field = (
                options.threshold or DEFAULT_THRESHOLD,
                options.far_field != "off",
            )
            wanted = StoreSpecification.of(mol, threshold, rounded, far_field)
            gpu = choose_gpu(options, ranks, reporter, int(mol.nao_nr()) ** 4 / 8)
        clear_abandoned(options.scratch or machine.default_scratch())
        kept = None
        if options.store:
            kept = KeptFolder(options.store, wanted, options.overwrite, ranks, reporter)
            resources.callback(kept.store.close)

        # The plan is that of the first rank that has one on disk, or else a new one.
        recorded, pool.size = kept.plan if kept else None, budget.threads
        if any(holders := ranks.gather(recorded is not None)):
            recorded = ranks.broadcast(recorded, holders.index(True))
            assert recorded is not None
            factory = SlabFactory(wanted, recorded, pool)
        else:
            memory = budget.cache + (gpu is not None) * (options.gpu_cache or 0)
            factory = plan_slabs(wanted, scf, memory, pool, ranks, gpu is not None)
        plan = factory.plan

        # Each slab goes to a rank that has it already, if there is one.
        with ranks.together():
            folder = _slab_folder(options, reporter, resources)
            files = folder and SlabFiles(
                folder, identify(mol, factory.threshold).digest, plan.digest
            )
            found, damage = kept.scan(files, factory) if files and kept else ({}, [])
        drive = socket.gethostname(), machine.nearest_existing(store_place(options)).stat().st_dev
        reachable, drives = zip(*ranks.gather((set(found), drive)), strict=True)
        owners = share_out(np.column_stack([plan.cost, plan.most_bytes]), list(reachable))
        numbers = np.flatnonzero(owners == ranks.rank).tolist()

        # The missing slabs are made, and fill video memory, the cache and the disk.
        with ranks.together():
            disk = None
            if files:
                writable = not kept or _record(kept, plan, None, reporter)
                used = folder_bytes(files.folder) // len(kept.users) if kept else 0
                room = disk_budget(options, budget, used, drives.count(drive)) * writable
                disk = DiskTier(files, found, room, writable, bool(kept), tuple(damage))
            device = open_device(gpu, factory, numbers, budget.spare, options, ranks, reporter)
            resources.callback(device.close)
            tiers = SlabTiers(factory, reporter, numbers, budget.cache, disk, device.video)
            tiers.report_damage()
            _note_if_short(tiers, reporter)
            tiers.fill()

        written = ranks.gather(set(tiers.on_disk))
        if kept:
            finished = as_runs(set(found).union(*(written[rank] for rank in kept.users)))
            _record(kept, plan, finished, reporter if tiers.writable else Reporter())
            kept.store.stop_writing()
        return OpenStore(tiers, device, kept, bool(found), resources.pop_all())


def _slab_folder(options: Options, reporter: Reporter, resources: ExitStack) -> Path | None:
    """The kept store, a new scratch folder, or None where no disk is to be used."""
    place = store_place(options)
    if options.disk != 0 and machine.file_system(place) in machine.MEMORY_FILE_SYSTEMS:
        reporter.warn(
            f"{place} is in RAM (tmpfs), so a store there takes memory. "
            f"Name a folder on an SSD with {option('scratch')} or {option('store')}."
        )
    if options.store or options.disk == 0:
        return options.store
    try:
        scratch = Scratch(place)
    except OSError as error:
        if machine.free_disk(place) > 1 << 20:
            raise LsfockError(
                f"cannot make a scratch folder in {place}: {error.strerror}. "
                f"Name another with {option('scratch')}."
            ) from error
        reporter.warn(f"{place} is full. Going on without it.")
        return None
    resources.callback(scratch.close)
    return scratch.folder


def _record(
    kept: KeptFolder, plan: Plan, finished: list[list[int]] | None, reporter: Reporter
) -> bool:
    """Returns whether the folder can still be written."""
    try:
        kept.record(plan, finished)
    except OSError as error:
        reporter.warn(cannot_write(kept.store.folder, error))
        return False
    return kept.store.writable


def _note_if_short(tiers: SlabTiers, reporter: Reporter) -> None:
    """The check of `estimate`. The sample is spared if even the upper estimate fits."""
    plan, video = tiers.factory.plan, tiers.video.room if tiers.video else 0
    room = tiers.cache_room + tiers.disk_room * tiers.writable + video
    most = plan.most_bytes[tiers.missing()].sum()
    if 0 < room < most:
        size = forecast(tiers.factory).store_bytes * (most / plan.most_bytes.sum())
        if size > room:
            reporter.note(
                f"The integrals still to be made take about {size_text(size)}, and there is "
                f"room for {size_text(room)}. The dearest to recompute will be kept."
            )
