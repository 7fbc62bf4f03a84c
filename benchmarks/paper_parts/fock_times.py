"""The time of one contraction for Ala5 to Ala100, with Algorithms I and II.

No SCF is feasible at these thresholds. The densities are guesses: the blocks between residues of
a real SCF of Ala10, repeated along the helix. Screening sees only their sizes.
"""

import json
import time
from collections.abc import Callable
from functools import cache

import numpy as np
from common import RESULTS, molecule, seconds, table

from lsfock_gpu import FockBuilder
from lsfock_gpu.cli import plots
from lsfock_gpu.cpu.device import contract_slab
from lsfock_gpu.cpu.panel import new_sums, shared_sums
from lsfock_gpu.densities.layout import Pass, prepare
from lsfock_gpu.fock.from_store import StoredIntegrals
from paper_parts.growth import grow
from paper_parts.tables import scf_densities

# The paper's 3-21SP is in no installed library. 3-21G has the same pattern of contraction.
_BASES = "sto-3g", "3-21g", "6-31g"
_THRESHOLDS = 1e-2, 1e-3, 1e-4, 1e-6, 1e-10
_RESIDUES = 5, 10, 20, 35, 50, 70, 100
_SCREENING = 1e-3  # of the threshold
_ALGORITHMS, _ROUNDS = ("I", "II"), 9


def _repeated(small: np.ndarray, residues: int, basis: str) -> np.ndarray:
    starts = molecule("ala:10", basis).aoslice_by_atom()[:, 2]
    head, size = starts[4], starts[14] - starts[4]
    blocks = small[head:, head:][: 10 * size, : 10 * size].reshape(10, size, 10, size)
    large = np.zeros((residues + 2, size, residues + 2, size))
    for apart in range(-9, 10):
        row = (9 + apart) // 2
        for n in range(max(apart, 0), residues + 2 + min(apart, 0)):
            large[n, :, n - apart] = blocks[row, :, row - apart]
    kept = slice(size - head, size - head + len(small) + (residues - 10) * size)
    return large.reshape((residues + 2) * size, -1)[kept, kept]


def _contraction(stored: StoredIntegrals, dm: np.ndarray, is_change: bool) -> Callable[[], None]:
    """The kernel alone, on one thread, into sums that already exist."""
    factory, slabs = stored.factory, stored.tiers.cached
    request = Pass(np.ascontiguousarray(dm)[None], 1, True, is_change)
    densities = prepare(factory.blocking, request, stored.screening, factory.step, factory.pool)
    sums = new_sums(densities, *shared_sums(densities, 1))

    def contract() -> None:
        for number, slab in slabs.items():
            contract_slab(factory, number, slab, densities, sums)

    contract()
    return contract


@cache
def _yardstick() -> tuple[Callable[[], None], float]:
    """A fixed contraction and its usual time."""
    mol = molecule("ala:10", "6-31g")
    stored = FockBuilder(
        mol, threshold=1e-2, screening=0, disk=0, device="cpu", far_field="off"
    )._stored
    contract = _contraction(stored, np.ones((mol.nao, mol.nao)), False)
    return contract, seconds(contract, 21)


def _steady_seconds(work: Callable[[], None]) -> float:
    """Timed in turns with the yardstick, since the machine's speed drifts."""
    (yardstick, usual), start = _yardstick(), time.perf_counter()
    ratios, before = [], seconds(yardstick)
    while not ratios or (len(ratios) < 5 and time.perf_counter() - start < 2):
        own, after = seconds(work), seconds(yardstick)
        ratios.append(2 * own / (before + after))
        before = after
    return usual * float(np.median(ratios))


def _set_up(key: tuple[str, float], residues: int) -> tuple[dict[str, float], list] | None:
    """A point without its times, and the contractions of Algorithms I and II."""
    basis, threshold = key
    mol = molecule(f"ala:{residues}", basis)
    total, change = (_repeated(x, residues, basis) for x in scf_densities(10, basis))
    options = {"threshold": threshold, "screening": threshold * _SCREENING, "device": "cpu"}
    with FockBuilder(mol, disk=0, far_field="off", **options) as builder:
        stored = builder._stored
        if stored.tiers.missing():
            return None
        contractions = [_contraction(stored, dm, dm is change) for dm in (total, change)]
        stored.tiers.numbers, stored.tiers.cached = [], {}  # what is left is the dense work
        dense = seconds(lambda: builder.jk(total), 3)
    return {"residues": residues, "functions": int(mol.nao), "dense": dense}, contractions


def _measure(key: tuple[str, float], residues: int) -> dict[str, float] | None:
    if not (found := _set_up(key, residues)):
        return None
    return found[0] | dict(zip(_ALGORITHMS, map(_steady_seconds, found[1]), strict=True))


def _in_turns(key: tuple[str, float]) -> list[dict[str, float]]:
    """A whole series held at once, so that every size meets the same drift."""
    found = list(filter(None, (_set_up(key, residues) for residues in _RESIDUES)))
    rounds = [[[seconds(x) for x in both] for _, both in found] for _ in range(_ROUNDS)]
    times = np.median(rounds, axis=0).tolist()
    return [
        point | dict(zip(_ALGORITHMS, both, strict=True))
        for (point, _), both in zip(found, times, strict=True)
    ]


def draw(series: list[tuple[str, float, list]]) -> None:
    for basis in dict.fromkeys(basis for basis, _, _ in series):
        figure = plots.new_figure(10, 7.6)
        for axes, algorithm in zip(figure.subplots(2, 2), _ALGORITHMS, strict=True):
            lines = {
                f"{threshold:.0e} Eh": [[p[x] for p in points] for x in ("functions", algorithm)]
                for its, threshold, points in series
                if its == basis
            }
            plots.draw_growth(axes, lines, "seconds", "seconds for each added function")
            axes[0].set_title(f"Algorithm {algorithm}")
            axes[1].set_title(f"Algorithm {algorithm}, first differences")
        figure.suptitle(
            f"Polyalanine, {basis.upper()}: one contraction on one thread, by threshold"
        )
        plots.save(figure, RESULTS / f"fock-{basis}.png")


def reproduce(allowance: float, full: bool) -> None:
    start, bases = time.perf_counter(), _BASES if full else _BASES[:1]
    for basis in bases:
        scf_densities(10, basis)
    sizes = {(basis, x): _RESIDUES for basis in bases for x in _THRESHOLDS}
    # The paper's claim is about the coarsest threshold, so a full run takes that all the way.
    results = {key: _in_turns(key) for key in sizes if full and key[1] == 1e-2}
    rest = {key: x for key, x in sizes.items() if key not in results}
    results |= grow(rest, _measure, allowance - (time.perf_counter() - start), least=2)
    report({key: results[key] for key in sizes})


def report(results: dict[tuple[str, float], list]) -> None:
    series, rows = [(*key, points) for key, points in results.items() if points], []
    (RESULTS / "fock.json").write_text(json.dumps(series))
    draw(series)
    for basis, threshold, points in series:
        last = points[-1]
        fitted = [p for p in points if p["residues"] >= min(50, last["residues"] / 2)]
        exponents = (
            plots.growth_exponent([p["functions"] for p in fitted], [p[x] for p in fitted])
            for x in _ALGORITHMS
        )
        span = f"Ala{fitted[0]['residues']} to Ala{last['residues']}"
        figures = *(f"{x:.2f}" if x else "" for x in exponents), f"{last['I']:.3g}"
        rows.append(
            (basis, f"{threshold:.0e}", span, *figures, f"{last['II']:.3g}", f"{last['dense']:.2g}")
        )
    heads = "basis", "threshold", "fitted over", "exponent, I", "exponent, II"
    table("Fock times", (*heads, "last I (s)", "last II (s)", "dense work (s)"), rows)
