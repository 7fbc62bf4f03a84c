"""`lsfock-gpu count`: how many integrals are at or above each cutoff."""

import math
import time
from argparse import Namespace
from itertools import pairwise
from typing import Any

from pyscf import gto

from lsfock_gpu.cli import plots
from lsfock_gpu.cli.inputs import molecule_of, options_of
from lsfock_gpu.cli.terminal import Terminal
from lsfock_gpu.errors import InputError
from lsfock_gpu.integrals.census import MOST_CENTRES, count_integrals
from lsfock_gpu.molecule.text import as_real
from lsfock_gpu.options import check_range
from lsfock_gpu.runtime import machine
from lsfock_gpu.runtime.threads import ThreadPool

_MOST_CUTOFFS = 100


def _cutoffs(text: str) -> list[float]:
    words = text.replace(",", " ").split()
    if not 0 < len(words) <= _MOST_CUTOFFS:
        raise InputError(f"--cutoffs takes 1 to {_MOST_CUTOFFS} numbers, such as 1e-2,1e-3.")
    values = [word if as_real(word) is None else as_real(word) for word in words]
    for value in values:
        check_range("cutoffs", value, 1e-14, 1e3)
    return [float(value or 0) for value in values]


def _count(
    name: str, mol: gto.Mole, cutoffs: list[float], pool: ThreadPool, terminal: Terminal
) -> dict[str, Any]:
    start = time.perf_counter()
    decades = [x for n in range(0, -15, -1) if (x := float(f"1e{n}")) >= min(cutoffs)]
    levels = sorted({*cutoffs, *decades})
    counts = dict(zip(levels, count_integrals(mol, levels, pool, terminal).tolist(), strict=True))
    edges = [math.inf, *sorted({*decades, min(cutoffs)}, reverse=True)]
    return {
        "molecule": name,
        "basis_functions": int(mol.nao),
        "counts": [
            {"cutoff": x, "integrals": sum(counts[x]), "by_centres": counts[x]} for x in cutoffs
        ],
        "decades": [
            {
                "from": low,
                "below": high if high < math.inf else None,
                "integrals": sum(counts[low]) - sum(counts.get(high, [])),
            }
            for high, low in pairwise(edges)
        ],
        "seconds": time.perf_counter() - start,
    }


def _print(result: dict[str, Any], terminal: Terminal) -> None:
    terminal.table(
        f"{result['molecule']}: {result['basis_functions']:,} basis functions",
        ("cutoff", "integrals", *(f"{n + 1}-centre" for n in range(MOST_CENTRES))),
        (
            [f"{row['cutoff']:g}", *(f"{n:,}" for n in (row["integrals"], *row["by_centres"]))]
            for row in result["counts"]
        ),
    )
    total = max(sum(row["integrals"] for row in result["decades"]), 1)
    terminal.table(
        "By decade",
        ("size", "integrals", "share"),
        (
            (
                f"{row['from']:g} " + (f"to {row['below']:g}" if row["below"] else "and more"),
                f"{row['integrals']:,}",
                f"{row['integrals'] / total:.1%}",
            )
            for row in result["decades"]
        ),
    )


def main(arguments: Namespace, terminal: Terminal) -> int:
    cutoffs = _cutoffs(arguments.cutoffs)
    pool = ThreadPool(options_of(arguments).threads or machine.usable_cores())
    plots.check(arguments.plot)
    molecules = [molecule_of(arguments, terminal, name) for name in arguments.molecules]
    results = []
    for name, mol in zip(arguments.molecules, molecules, strict=True):
        results.append(_count(name, mol, cutoffs, pool, terminal))
        if not arguments.json:
            _print(results[-1], terminal)
    if arguments.json:  # the same keys for one molecule or many: those of the last, and a list
        terminal.json(results[-1] | {"molecules": results})
    if arguments.plot:
        plots.save(plots.count_figure(results), arguments.plot)
    return 0
