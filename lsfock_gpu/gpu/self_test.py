"""Compare a GPU with the CPU on a small store, through every kernel and every tier."""

import hashlib
import json
import os
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import zstandard
from pyscf import gto

from lsfock_gpu.cpu.device import Cpu
from lsfock_gpu.densities.layout import Pass, prepare
from lsfock_gpu.gpu import kernels
from lsfock_gpu.gpu.device import Gpu
from lsfock_gpu.gpu.driver import Buffer, Card, Stream
from lsfock_gpu.runtime import machine
from lsfock_gpu.runtime.reporting import Reporter
from lsfock_gpu.runtime.threads import ThreadPool
from lsfock_gpu.slabs.factory import SlabFactory
from lsfock_gpu.slabs.specification import StoreSpecification
from lsfock_gpu.slabs.tiers import DiskTier, SlabTiers
from lsfock_gpu.store import format as fmt
from lsfock_gpu.store.files import SlabFiles
from lsfock_gpu.store.scratch import Scratch

# Two domains, segments of hundreds of rows, all five classes, and rows wider than 32 bits.
_ATOMS = "N 0 0 0; N 0 0.2 1.1; Li 0.4 2.9 2.5; H 0.2 5.6 5.2"
_THRESHOLD = 1e-10
_AGREEMENT = 5.0  # in rounding steps; single precision sums in another order
_ALL_SINGLE = 1e-6  # the relative agreement where even the widest rows are in single precision
_TASK_BYTES = 1 << 16  # so that a slab's read is shared among kvikio's threads
_PACKAGES = ("cupy", "kvikio", "libkvikio", "nvidia", "cuda", "lsfock", "numpy", "zstandard")


def versions() -> dict[str, str]:
    """Of the packages that the GPU path rests on, from the names of their folders."""
    found = (x.stem.split("-") for folder in sys.path for x in Path(folder).glob("*.dist-info"))
    return {name: "-".join(rest) for name, *rest in sorted(found) if name.startswith(_PACKAGES)}


def _record_of(identity: list) -> Path:
    stages = Path(__file__).parents[1] / "offload"
    files = (
        *Path(__file__).parent.glob("*.py"),
        *stages.glob("*.py"),
        *kernels.source_folder().glob("*.cu*"),
    )
    code = [path.read_text() for path in sorted(files)] + [kernels.CHECKSUM.source()]
    with suppress(OSError):
        code.append(Path("/proc/driver/nvidia/version").read_text())
    digest = hashlib.sha256(json.dumps([identity, versions(), code]).encode()).hexdigest()[:32]
    folder = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(folder) / "lsfock-gpu" / f"self-test-{digest}"


def _has_nvcomp() -> bool:
    try:
        from nvidia import nvcomp  # noqa: F401
    except ImportError:
        return False
    except Exception:  # it is there, and its failure is for the self-test to tell
        pass
    return True


def ensure_passed(card: Card, identity: list, remembered: bool) -> None:
    """Raises an error if the card fails. A whole pass is remembered for these very versions."""
    card.record = record = _record_of(identity)
    if is_missing := not _has_nvcomp():
        card.without_nvcomp = "nvCOMP is not installed"
    if remembered and os.path.exists(record):
        return
    with suppress(OSError):
        record.unlink()
    _check_inflating(card)
    compare_with_cpu(card)
    if is_missing or not card.without_nvcomp:
        with suppress(OSError):
            record.parent.mkdir(parents=True, exist_ok=True)
            record.touch()


def _check_inflating(card: Card) -> None:
    """Full frames and a short one, of bytes that compress as row headers do."""
    steps = np.random.default_rng(0).geometric(0.4, 7 * fmt.FRAME_BYTES // 4)
    content = (np.cumsum(steps) % fmt.TILE).astype(np.uint16).view(np.uint8)
    image, frames = np.zeros(3 * len(content), np.uint8), []
    for start in range(0, len(content), fmt.FRAME_BYTES):
        part = content[start : start + fmt.FRAME_BYTES]
        frame, offset = zstandard.compress(part.tobytes(), 1), len(content) + 3 * start // 2
        image[offset : offset + len(frame)] = np.frombuffer(frame, np.uint8)
        frames.append((offset, len(frame), start, len(part)))
    with card.current():
        stream, data, found = Stream(card), Buffer(len(image)), np.empty_like(content)
        stream.upload(data.address, image)
        stream.inflate(data, frames)
        stream.download(found, data.address)
        stream.finish()
    if not np.array_equal(found, content):
        card.without_nvcomp = card.without_nvcomp or "nvCOMP disagrees with zstd"


def compare_with_cpu(card: Card, folder: Path | None = None) -> None:
    """Raises an error if they differ."""
    mol = gto.M(atom=_ATOMS, basis="cc-pvdz", verbose=0, parse_arg=False)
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
    usual, card.task_bytes = card.task_bytes, _TASK_BYTES
    try:
        # Room for a middling slab in each cache sends the large ones to the disk.
        cache = int(np.median([slab.header.memory_bytes for slab in on_cpu.cached.values()]))
        gpu = Gpu(card, factory, numbers, cache, 3, 1)
        on_gpu = SlabTiers(factory, Reporter(), numbers, cache, disk, gpu.video)
        on_gpu.fill()
        matrices = np.random.default_rng(0).uniform(-0.5, 0.5, (3, mol.nao, mol.nao))
        for count, with_k, all_single in (
            (1, True, False),
            (3, True, True),
            (1, False, False),
            (2, False, True),
        ):
            contraction = Pass(matrices[:count], count - (with_k and count > 1), with_k, False)
            densities = prepare(
                factory.blocking, contraction, _THRESHOLD, factory.step, factory.pool
            )
            densities = densities._replace(first_single=int(not all_single))
            expected, found = (
                Cpu(factory, 0).contract(on_cpu, densities),
                gpu.contract(on_gpu, densities),
            )
            worst = np.max(
                [np.abs(x - y).max(initial=0) for x, y in zip(expected[:2], found[:2], strict=True)]
            )
            allowed = _ALL_SINGLE * np.abs(expected.coulomb).max() if all_single else _AGREEMENT
            if not worst < allowed or expected.integrals_used != found.integrals_used:
                raise RuntimeError(f"J and K differ from the CPU's by {worst * factory.step:.1e}")
        if on_gpu.damage:
            raise RuntimeError(f"sound data arrived damaged: {on_gpu.damage[0]}")
    finally:
        card.task_bytes = usual
        if scratch:
            scratch.close()
