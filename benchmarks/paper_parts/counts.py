"""N2e against N for the lithium chain and sheet and for helical polyalanine."""

import json
import time

from common import RESULTS, command, molecule, table

from lsfock_gpu.cli import plots
from lsfock_gpu.integrals.census import count_integrals
from lsfock_gpu.runtime import machine
from lsfock_gpu.runtime.reporting import Reporter
from lsfock_gpu.runtime.threads import ThreadPool
from paper_parts.growth import grow

_SYSTEMS = {
    "Li chain": ("li-chain:{}", "sto-3g", (10, 25, 50, 100, 200, 400, 800, 1500)),
    "Li sheet": ("li-sheet:40x{}", "sto-3g", (1, 2, 3, 5, 10, 20, 40)),
    "Polyalanine": ("ala:{}", "6-31g", (5, 10, 20, 40, 80, 170, 400, 790)),
}
_LARGEST = 80, 170, 400, 790
_CUTOFFS = 1e-2, 1e-3, 1e-4, 1e-6, 1e-8


def _count(key: tuple[str, float], size: int) -> tuple[int, int, int]:
    name, basis, _ = _SYSTEMS[key[0]]
    mol = molecule(name.format(size), basis)
    counts = count_integrals(mol, [key[1]], ThreadPool(machine.usable_cores()), Reporter())
    return size, int(mol.nao), int(counts.sum())


def _largest() -> list[tuple[int, int, int]]:
    command("count", "water:1")
    runs = [command("count", f"ala:{n}", "--cutoffs", "1e-2") for n in _LARGEST]
    sizes, last = [run["basis_functions"] for run in runs], runs[-1]
    counts = [run["counts"][0]["integrals"] for run in runs]
    rows = [
        ("Ala790: whole command (s)", last["wall"]),
        ("Ala790: peak memory (GiB)", last["peak"] / 2**30),
        ("exponent of the count", plots.growth_exponent(sizes, counts)),
        ("exponent of the time", plots.growth_exponent(sizes, [x["seconds"] for x in runs])),
    ]
    table(
        "count at 1e-2, Ala80 to Ala790",
        ("figure", "measured"),
        ((name, f"{x:.3g}") for name, x in rows),
    )
    return list(zip(_LARGEST, sizes, counts, strict=True))


def draw(series: list[tuple[str, float, list]]) -> None:
    for system, (_, basis, _) in _SYSTEMS.items():
        lines = {
            f"≥ {cutoff:.0e} Eh": ([p[1] for p in points], [p[2] for p in points])
            for name, cutoff, points in series
            if name == system
        }
        figure = plots.new_figure(10, 4.2)
        axes = figure.subplots(1, 2)
        plots.draw_growth(axes, lines, "unique integrals", "integrals for each added function")
        figure.suptitle(f"{system}, {basis.upper()}: integrals at or above each cutoff")
        plots.save(figure, RESULTS / f"counts-{system.lower().replace(' ', '-')}.png")


def reproduce(allowance: float, full: bool) -> None:
    start = time.perf_counter()
    largest = _largest() if full else []
    sizes = {(name, x): system[2] for name, system in _SYSTEMS.items() for x in _CUTOFFS}
    results = grow(sizes, _count, allowance - (time.perf_counter() - start))
    results["Polyalanine", 1e-2] = sorted({*results["Polyalanine", 1e-2], *largest})
    series, rows = [(*key, points) for key, points in results.items()], []
    (RESULTS / "counts.json").write_text(json.dumps(series))
    draw(series)
    for name, cutoff, points in series:
        size, functions, count = points[-1]
        exponent = plots.growth_exponent(*list(zip(*points[-2:], strict=True))[1:])
        reached = _SYSTEMS[name][0].format(size), f"{functions:,}", f"{count:.2e}"
        rows.append((f"{cutoff:.0e}", *reached, f"{exponent:.2f}" if exponent else ""))
    table("N2e", ("cutoff", "reached", "N", "N2e", "exponent over the last step"), rows)
