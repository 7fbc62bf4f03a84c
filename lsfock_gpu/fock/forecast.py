"""Predict a store's size and times from a sample of its tiles."""

import time
from typing import NamedTuple

import numpy as np

from lsfock_gpu.cpu.device import contract_slab
from lsfock_gpu.cpu.panel import new_sums, shared_sums
from lsfock_gpu.densities.layout import Pass, prepare
from lsfock_gpu.slabs.factory import SlabFactory
from lsfock_gpu.slabs.plan import survey
from lsfock_gpu.store import format as fmt

_SAMPLES, _ROUGH = (96, 0.04), (32, 0.005)  # how many, and the share of the store that they make
_SAMPLE_BYTES = 4e6  # of one sample's upper estimate, at most


class Forecast(NamedTuple):
    store_bytes: int
    nonzero: int
    store_seconds: float  # of one core
    build_seconds: float  # likewise: one unscreened J and K from memory; 0 if not timed


def forecast(factory: SlabFactory, time_build: bool = False, rough: bool = False) -> Forecast:
    """Slabs are drawn in proportion to their upper estimates, which the samples then scale."""
    count, share = _ROUGH if rough else _SAMPLES
    plan, source, random = factory.plan, factory.packer.source, np.random.default_rng(0)
    total = plan.most_bytes.sum()
    draws = (np.arange(count) + 0.5) * total / count
    numbers, repeats = np.unique(
        np.searchsorted(plan.most_bytes.cumsum(), draws), return_counts=True
    )
    aim, samples = min(share * total / count, _SAMPLE_BYTES), []
    found = survey(source, np.unique(plan.batch[numbers]), factory.threshold, factory.pool)
    tiles, sizes, costs = found.tile, found.size, found.cost
    for number, repeat in zip(numbers, repeats, strict=True):
        own = np.arange(*np.searchsorted(found.batch, plan.batch[number] + np.arange(2)))
        own = own[(tiles[own] >= plan.first_tile[number]) & (tiles[own] < plan.end_tile[number])]
        if len(own):
            taken = np.clip(round(len(own) * aim * repeat / sizes[own].sum()), 1, len(own))
            chosen = np.sort(random.choice(own, taken, replace=False))
            weight = repeat * total / count / plan.most_bytes[number]
            shares = (x[own].sum() / x[chosen].sum() for x in (sizes, costs))
            samples.append((number, tiles[chosen], weight, *shares))

    def measure(sample: tuple) -> tuple[float, ...]:
        number, tiles, weight, by_size, by_cost = sample
        batch, lanes = plan.batch[number], factory.lanes(number)
        factory.warm_up(number)
        start = time.thread_time()
        slab = factory.packer.make(batch, tiles, lanes, keep=True)
        seconds, blocks = time.thread_time() - start, slab.header.blocks
        content = sum(block.content_bytes for block in blocks)
        size = content * by_size + fmt.PAGE * (1 + len(blocks) / 2)
        return weight * size, weight * by_size * slab.header.nonzero, weight * by_cost * seconds

    size, nonzero, seconds = np.sum([(0.0, 0.0, 0.0), *factory.pool.map(measure, samples)], axis=0)
    factory.packer.free_rooms()
    size += plan.lanes.size * 2 + fmt.PAGE  # the plan and the manifest
    per_integral = _seconds_per_integral(factory) if time_build else 0.0
    return Forecast(int(size), int(nonzero), seconds, nonzero * per_integral)


def _seconds_per_integral(factory: SlabFactory) -> float:
    """Timed on whole slabs: a panel's set-up would weigh too much on a few tiles."""
    plan, functions = factory.plan, len(factory.sites.functions)
    order = np.argsort(plan.most_bytes)
    draws = np.array([0.15, 0.35, 0.55]) * plan.most_bytes.sum()
    numbers = order[np.searchsorted(plan.most_bytes[order].cumsum(), draws)]
    densities = prepare(
        factory.blocking,
        Pass(np.ones((1, functions, functions)), 1, True, False),
        0,
        factory.step,
        factory.pool,
    )
    sums, seconds, used = new_sums(densities, *shared_sums(densities, 1)), 0.0, 0
    for number, slab in zip(numbers, factory.pool.map(factory.make, numbers), strict=True):
        contract_slab(factory, number, slab, densities, sums)
        start = time.thread_time()
        used += contract_slab(factory, number, slab, densities, sums)
        seconds += time.thread_time() - start
    return seconds / max(used, 1)
