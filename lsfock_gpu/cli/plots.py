"""The figures of `bench` and `count`. matplotlib is imported only when one is asked for."""

import warnings
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from lsfock_gpu.errors import InputError, LsfockError
from lsfock_gpu.store.files import check_writable, replacing


def check(path: Path | None) -> None:
    """Before the work, so that none is lost."""
    if path is None:
        return
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"--plot {path} must end in .png, .svg or .pdf.")
    check_writable(path)
    if find_spec("matplotlib") is None:
        raise LsfockError("--plot needs matplotlib. Run pip install '.[plot]' in the checkout.")


def new_figure(width: float, height: float) -> Any:
    from matplotlib.figure import Figure

    return Figure((width, height), dpi=110, layout="constrained")


def save(figure: Any, path: Path) -> None:
    with replacing(path) as partial, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # of a file's name
        figure.savefig(partial, format=path.suffix[1:].lower())


def growth_exponent(sizes: Any, values: Any) -> float | None:
    """The slope of a straight line through the logarithms."""
    sizes, values = np.asarray(sizes, float), np.asarray(values, float)
    if len(set(sizes[values > 0])) < 2:
        return None
    return float(np.polyfit(np.log(sizes[values > 0]), np.log(values[values > 0]), 1)[0])


def draw_growth(
    axes: Any, series: dict[str, tuple[Any, Any]], quantity: str, per_function: str
) -> None:
    """Each series against N, beside its first differences, which are flat if it is linear."""
    from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

    totals, differences = axes
    for label, (sizes, values) in series.items():
        sizes, first = np.unique(sizes, return_index=True)
        values = np.asarray(values, float)[first]
        exponent = growth_exponent(sizes, values)
        totals.plot(
            sizes,
            values,
            "o-",
            markersize=4,
            label=label + (f":  $N^{{{exponent:.2f}}}$" if exponent else ""),
        )
        differences.plot(
            (sizes[1:] + sizes[:-1]) / 2, np.diff(values) / np.diff(sizes), "o-", markersize=4
        )
    for axis, label in ((totals, quantity), (differences, per_function)):
        axis.set(xlabel="basis functions $N$", ylabel=label)
        axis.grid(alpha=0.3)
        if any((line.get_ydata() > 0).any() for line in axis.lines):
            axis.set_yscale("log", nonpositive="mask")
            axis.set_xscale("log")
            axis.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axis.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
            axis.xaxis.set_minor_formatter(NullFormatter())
        else:
            axis.text(
                0.5, 0.5, "needs molecules of two sizes", ha="center", transform=axis.transAxes
            )
    totals.legend(fontsize="small", title="fit over all sizes", title_fontsize="small")


def count_figure(results: list[dict[str, Any]]) -> Any:
    figure, sizes = new_figure(10, 4.2), [result["basis_functions"] for result in results]
    series = {
        f"≥ {row['cutoff']:g}": (sizes, [result["counts"][n]["integrals"] for result in results])
        for n, row in enumerate(results[0]["counts"])
    }
    draw_growth(
        figure.subplots(1, 2), series, "unique integrals", "integrals for each added function"
    )
    figure.suptitle("Two-electron integrals at or above each cutoff (hartree)")
    return figure


def bench_figure(result: dict[str, Any]) -> Any:
    stages, nonzero = list(result["stages"].values())[::-1], result["store"]["nonzero"]
    rates = np.array(
        [[nonzero / stage[x] for x in ("seconds", "slowest", "fastest")] for stage in stages]
    ).T
    figure = new_figure(8, 1.4 + 0.42 * len(stages))
    axis = figure.subplots()
    labels = [stage["label"] for stage in stages]
    axis.barh(
        labels, rates[0], xerr=np.abs(rates[1:] - rates[0]), capsize=3, log=True, color="#5b8fb9"
    )
    for place, (rate, fastest) in enumerate(zip(rates[0], rates[2], strict=True)):
        axis.text(fastest * 1.1, place, f"{rate:.2g}", va="center")
    axis.set(
        xlabel="stored integrals a second (median and range)",
        xlim=(rates.min() / 3, rates.max() * 3),
    )
    figure.suptitle(result["molecule"], parse_math=False)
    return figure
