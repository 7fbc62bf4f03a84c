"""`lsfock-gpu estimate`: what `run` would need, from a sample of its integrals."""

import time
from argparse import Namespace
from typing import Any

import numpy as np

from lsfock_gpu.cli.inputs import describe_molecule, job_of, molecule_of, options_of
from lsfock_gpu.cli.terminal import Terminal
from lsfock_gpu.fock.budget import disk_budget, memory_budget, store_place
from lsfock_gpu.fock.forecast import forecast
from lsfock_gpu.fock.opening import plan_store
from lsfock_gpu.runtime import machine
from lsfock_gpu.runtime.ranks import Ranks
from lsfock_gpu.runtime.threads import ThreadPool
from lsfock_gpu.runtime.units import size_text, time_text
from lsfock_gpu.scf.adapter import scf_needs
from lsfock_gpu.scf.anchoring import anchor_setting, choose_anchoring
from lsfock_gpu.scf.calculation import make_solver
from lsfock_gpu.slabs.specification import StoreSpecification
from lsfock_gpu.store.probe import read_rate

_BUILDS = 15
_ANCHOR_COST = 3.0  # over the making of a coarse store
_START_UP_BYTES = 300_000_000  # Python, numba and PySCF


def _dense_seconds(functions: int) -> float:
    """One cycle's diagonalisation and matrix products, scaled from a small matrix."""
    size = min(functions, 400)
    matrix, start = np.random.default_rng(0).random((size, size)), time.perf_counter()
    np.linalg.eigh(matrix)
    return 3 * (time.perf_counter() - start) * (functions / size) ** 2.7


def main(arguments: Namespace, terminal: Terminal) -> int:
    options, mol = options_of(arguments), molecule_of(arguments, terminal)
    job = job_of(arguments)
    mf, method = make_solver(job, mol, terminal)
    spins = (needs := scf_needs(mf)).spins
    budget = memory_budget(mol.nao, options, Ranks(), terminal, needs)
    anchor = anchor_setting(job.anchor, job.algorithm)
    judged, anchoring = choose_anchoring(mol, options, anchor, terminal)
    assert judged.threshold is not None
    wanted = StoreSpecification.of(mol, judged.threshold, far_field=options.far_field != "off")
    needs, pool = needs._replace(coarser=anchoring.coarser), ThreadPool(budget.threads)
    factory = plan_store(wanted, needs, budget.cache, pool, Ranks())
    anchored = anchoring.always or factory.threshold != wanted.threshold
    predicted = forecast(factory, time_build=True)
    stores = needs.stores  # of about the same size
    size, room = stores * predicted.store_bytes, disk_budget(options, budget)
    cached = min(size, budget.cache)
    streamed = min(size - cached, room)
    recomputed = (size - cached - streamed) / size
    place = store_place(options)
    reading = streamed / read_rate(machine.nearest_existing(place)) if streamed else 0.0
    making = stores * predicted.store_seconds
    build = max(stores * spins * predicted.build_seconds, reading) + recomputed * making
    grid = 0.0
    if "KS" in method:
        from lsfock_gpu.xc.forecast import seconds_per_matrix

        grid = seconds_per_matrix(mf, spins, budget.threads)
    result: dict[str, Any] = {
        "basis_functions": int(mol.nao),
        "threshold": factory.threshold,
        "nonzero": stores * predicted.nonzero,
        "store_bytes": size,
        "memory_bytes": _START_UP_BYTES + budget.needed + cached,
        "recomputed_fraction": recomputed,
        "seconds": {
            "store": making * (1 - recomputed),
            "fock_build": build,
            "xc": _BUILDS * grid,
            "total": making * (1 - recomputed + _ANCHOR_COST * anchored)
            + _BUILDS * (build + grid + spins * _dense_seconds(mol.nao)),
        },
    }
    if arguments.json:
        terminal.json(result)
        return 0
    seconds = result["seconds"]
    terminal.facts(
        [
            ("Job", f"{method} on {describe_molecule(mol)}"),
            (
                "Store",
                f"about {size_text(size)}: {result['nonzero']:.2e} integrals at threshold "
                f"{factory.threshold:g}" + ", with anchoring" * anchored,
            ),
            (
                "Placed",
                f"{size_text(cached)} in RAM, {size_text(streamed)} read from disk, "
                f"{recomputed:.0%} recomputed",
            ),
            ("Disk", f"{size_text(room)} may be used in {place}"),
            (
                "Memory",
                f"about {size_text(result['memory_bytes'])}, the cache included; "
                f"{size_text(machine.free_memory())} is free",
            ),
            (
                "Time",
                f"about {time_text(seconds['total'])} on {budget.threads} CPU threads: store "
                f"{time_text(seconds['store'])}, then {_BUILDS} builds of {time_text(build)}"
                + f" and {time_text(grid)} on the DFT grid"
                * bool(grid),
            ),
        ]
    )
    return 0
