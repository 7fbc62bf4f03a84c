"""Large molecules in 6-31G: whole runs, their growth by stage, and ergo.

Name built-in helices, or the PDB files of folded proteins. Runs are long, so each is kept in
results/, and the table and plots show all that are there.
"""

import argparse
import json
import re
import statistics
import subprocess
import tempfile
from pathlib import Path

from common import RESULTS, command, molecule, seconds, table

_RUNS = RESULTS / "proteins"
_ERGO_BASIS = "/usr/share/ergo/basis/6-31G"
_ERGO = """molecule_inline Angstrom
{atoms}
EOF
basis = "{basis}"
use_simple_starting_guess = 1
J_K.threshold_2el_J = 1e-10
J_K.threshold_2el_K = 1e-10
scf.max_number_of_iterations = 1
set_nthreads(2)
run "HF"
"""


def measure(name: str, far_field: str, method: str, gradient: bool, store: str | None) -> None:
    job = [name, "--anchor", "on", "--far-field", far_field, "--method", method]
    job += ["--store", store] if store else []
    predicted = command("estimate", *job)
    result = command("run", *job, *["--gradient"] * gradient, quiet=False)
    _RUNS.mkdir(parents=True, exist_ok=True)
    result |= {"name": Path(name).stem, "far_field": far_field, "predicted": predicted}
    (_RUNS / f"{result['name']}-{method}-{far_field}.json").write_text(json.dumps(result))


def _builds(run: dict, from_store: bool) -> list[float]:
    return [x["seconds"] for x in run["fock_builds"] if bool(x["integrals_used"]) == from_store]


def _whole_build(run: dict) -> float:
    """A coarse store leaves little to screen, so most builds are whole."""
    most = max(build["integrals_used"] for build in run["fock_builds"])
    whole = (x["seconds"] for x in run["fock_builds"] if x["integrals_used"] > 0.95 * most)
    return statistics.median(whole)


def report() -> None:
    runs = [json.loads(file.read_text()) for file in _RUNS.glob("*.json")]
    runs.sort(key=lambda run: (run["far_field"], run["basis_functions"]))
    columns = {
        "molecule": lambda x: x["name"],
        "method": lambda x: x["method"],
        "far field": lambda x: x["far_field"],
        "N": lambda x: x["basis_functions"],
        "store (GB)": lambda x: f"{x['store']['bytes'] / 1e9:.2f}",
        "predicted (GB)": lambda x: f"{x['predicted']['store_bytes'] / 1e9:.2f}",
        "whole J and K (s)": lambda x: f"{_whole_build(x):.2f}",
        "anchors (s)": lambda x: " + ".join(f"{y:.0f}" for y in _builds(x, False)),
        "cycles": lambda x: x["cycles"],
        "command (s)": lambda x: f"{x['wall']:.0f}",
        "of it, gradient (s)": lambda x: f"{x['seconds'].get('gradient') or 0:.0f}",
        "predicted (s)": lambda x: f"{x['predicted']['seconds']['total']:.0f}",
        "peak (GB)": lambda x: f"{x['peak'] / 1e9:.1f}",
        "energy": lambda x: f"{x['energy']:.9f}",
        "estimate": lambda x: f"{x['error_estimate']:.1e}",
    }
    table("Anchored", list(columns), ([cell(run) for cell in columns.values()] for run in runs))
    plain = [run for run in runs if run["method"] == "RHF"]
    draw([run for run in plain if run["name"].startswith("ala:")])
    draw_stages([run for run in plain if run["far_field"] == "auto"])


def stages(run: dict) -> dict[str, float]:
    found = {
        "making the store": run["seconds"]["store"],
        "J and K of the cycles": sum(_builds(run, True)),
        "anchors": sum(_builds(run, False)),
    }
    rest = run["wall"] - sum(found.values())
    return {"whole command": run["wall"]} | found | {"steps and set-up": rest}


def draw_stages(runs: list[dict]) -> None:
    import numpy as np

    from lsfock_gpu.cli import plots

    kinds = {
        "Folded proteins": [run for run in runs if ":" not in run["name"]],
        "Polyalanine helices": [run for run in runs if run["name"].startswith("ala:")],
    }
    figure = plots.new_figure(10, 4.6)
    for axes, (title, own) in zip(figure.subplots(1, 2, sharey=True), kinds.items(), strict=True):
        sizes = [run["basis_functions"] for run in own]
        for stage in stages(own[0]) if len(own) > 1 else ():
            times = [stages(run)[stage] for run in own]
            growth = np.polyfit(np.log(sizes), np.log(times), 1)[0]
            style = {"color": "black"} if stage == "whole command" else {"linewidth": 1}
            axes.loglog(sizes, times, "o-", label=f"{stage}:  $N^{{{growth:.1f}}}$", **style)
            axes.legend(fontsize="small")
        axes.set_xticks(sizes, [f"{x['name']}\n{x['basis_functions']:,}" for x in own])
        axes.set_xticks([], minor=True)
        axes.set(title=title, xlabel="basis functions $N$")
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("seconds")
    figure.suptitle("RHF/6-31G, stage by stage")
    plots.save(figure, RESULTS / "stages.png")


def draw(helices: list[dict]) -> None:
    from lsfock_gpu.cli import plots

    figure = plots.new_figure(10, 7)
    quantities = {
        ("store (GB)", "GB for each added function"): lambda x: x["store"]["bytes"] / 1e9,
        ("one J and K (s)", "seconds for each added function"): _whole_build,
    }
    for axes, (labels, value) in zip(figure.subplots(2, 2), quantities.items(), strict=True):
        series = {}
        for setting, label in (("auto", "with the far field"), ("off", "without")):
            if own := [run for run in helices if run["far_field"] == setting]:
                series[label] = [x["basis_functions"] for x in own], list(map(value, own))
        plots.draw_growth(axes, series, *labels)
    figure.suptitle("Polyalanine helices, RHF/6-31G, anchored to chemical precision")
    plots.save(figure, RESULTS / "proteins.png")


def ergo(name: str) -> None:
    """Each program on its own starting guess. ergo is stopped after one cycle."""
    from pyscf.scf.hf import init_guess_by_minao

    from lsfock_gpu import FockBuilder

    mol = molecule(name, "6-31g")
    places = enumerate(mol.atom_coords("angstrom"))
    atoms = "\n".join(f"{mol.atom_pure_symbol(n)} {x} {y} {z}" for n, (x, y, z) in places)
    with tempfile.TemporaryDirectory() as folder:
        job = _ERGO.format(atoms=atoms, basis=_ERGO_BASIS)
        subprocess.run(["ergo"], input=job, text=True, cwd=folder, capture_output=True, check=False)
        log = Path(folder, "ergoscf.out").read_text()
    timing = r"compute_{}_by_boxes_sparse total took.*?([\d.]+) wall"
    theirs = sum(float(re.findall(timing.format(matrix), log)[0]) for matrix in "JK")
    builders, dm = [], init_guess_by_minao(mol)
    making = seconds(lambda: builders.append(FockBuilder(mol, device="cpu")))
    ours = seconds(lambda: builders[0].jk(dm), 3)
    table(
        f"One J and K of {name}, in seconds",
        ("ergo", "ours", "making our store"),
        [(f"{theirs:.1f}", f"{ours:.2f}", f"{making:.1f}")],
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("molecules", nargs="*", default=["ala:10", "ala:20", "ala:40"])
    parser.add_argument("--parts", default="auto,off,report,ergo")
    parser.add_argument("--method", default="hf")
    parser.add_argument("--gradient", action="store_true")
    parser.add_argument("--store", help="keeps one molecule's store, so that its run can resume")
    arguments = parser.parse_args()
    for part in arguments.parts.split(","):
        if part == "ergo":
            ergo(arguments.molecules[0])
        elif part == "report":
            report()
        else:
            for each in arguments.molecules:
                measure(each, part, arguments.method, arguments.gradient, arguments.store)
