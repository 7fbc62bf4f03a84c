"""Whether a card contracts a store sooner than the CPU, from a sample of its slabs."""

import time
from contextlib import closing
from typing import Any

import numpy as np

from lsfock_gpu.cpu.device import Cpu, Device
from lsfock_gpu.densities.layout import Densities, Pass, prepare
from lsfock_gpu.offload.experience import Experience
from lsfock_gpu.runtime.reporting import Reporter
from lsfock_gpu.slabs.factory import SlabFactory
from lsfock_gpu.slabs.tiers import SlabTiers

_NAME, _SAMPLE_BYTES = "contraction", 300e6


def _seconds(device: Device, tiers: SlabTiers, densities: Densities) -> float:
    device.contract(tiers, densities)  # which loads its kernels
    start = time.perf_counter()
    device.contract(tiers, densities)
    return time.perf_counter() - start


def _whole_builds(
    card: Any, factory: SlabFactory, numbers: list[int], room: int
) -> dict[str, float]:
    """Each device's seconds. As much of the sample is in video memory as of the store would be."""
    from lsfock_gpu.gpu.device import Gpu

    sizes, size = factory.plan.most_bytes, factory.mol.nao
    sample = numbers[:: int(np.ceil(sizes[numbers].sum() / _SAMPLE_BYTES))]
    share, found = sizes[sample].sum() / sizes[numbers].sum(), {}
    wanted = Pass(np.random.default_rng(0).uniform(-0.01, 0.01, (1, size, size)), 1, True, True)
    densities = prepare(factory.blocking, wanted, factory.threshold, factory.step, factory.pool)
    with closing(Gpu(card, factory, sample, int(share * room), 1, 1)) as gpu:
        for device in (Cpu(factory, 0), gpu):
            fixed = _seconds(device, SlabTiers(factory, Reporter(), []), densities)
            tiers = SlabTiers(
                factory, Reporter(), sample, 2 * sizes[sample].sum(), None, device.video
            )
            tiers.fill()
            found[device.name] = fixed + (_seconds(device, tiers, densities) - fixed) / share
    return found


def card_contracts_sooner(
    card: Any, experience: Experience, factory: SlabFactory, numbers: list[int], room: int
) -> bool:
    """Of these slabs, with so much video memory for them. It is timed once, and remembered."""
    work, threads = float(factory.plan.most_bytes[numbers].sum()), factory.pool.size
    name = _NAME if work <= room else f"streamed {_NAME}"  # which the bus may limit
    if (faster := experience.faster(name, threads, work)) is None and numbers:
        seconds = _whole_builds(card, factory, numbers, room)
        experience.learn(name, threads, work, faster := min(seconds, key=seconds.__getitem__))
    return faster == "gpu"
