"""Solvents see the true atoms. The energies are plain PySCF's, with those put in by hand."""

import numpy as np
import pytest

from lsfock_gpu.analysis.record import read_record
from tests.cli.test_optimize import saved
from tests.support.commands import run

pytestmark = pytest.mark.slow

WATER = "O 0 0 0.117; H 0 0.757 -0.469; H 0 -0.757 -0.469"
CHLORIDE = "C 0 0 0; Cl 0 0 1.78; H 1.03 0 -0.34; H -0.515 0.892 -0.34; H -0.515 -0.892 -0.34"


def solvation(atoms, options, model):
    words = "run", saved(atoms), *options.split(), "--json"
    solvent = "--solvent", "water", "--solvent-model", model
    return (run(*words, *solvent).json["energy"] - run(*words).json["energy"]) * 627.5095


@pytest.mark.parametrize(
    ("atoms", "options", "model", "expected", "within"),
    [
        (WATER, "--method wb97x-3c", "smd", -7.7, 0.06),
        (CHLORIDE, "--basis lanl2dz", "smd", -2.0, 0.15),
        ("Br 0 0 0", "--basis def2-svp --charge -1", "smd", -54.11, 0.01),
        ("Br 0 0 0", "--basis def2-svp --charge -1", "smd18", -63.35, 0.01),
    ],
)
def test_elements_and_radii(atoms, options, model, expected, within):
    assert solvation(atoms, options, model) == pytest.approx(expected, abs=within)


@pytest.mark.parametrize("model", ["cpcm", "iefpcm", "smd"])
def test_a_ghost_carves_nothing(model):
    """Its one function is too tight to matter, so only its sphere could."""
    saved(WATER)
    words = "--basis", "Ne:tight.nw,6-31g", "--solvent", "water", "--solvent-model", model, "--json"
    with open("tight.nw", "w") as file:
        file.write("Ne S\n 1000.0 1.0\n")
    alone = run("run", "in.xyz", *words[2:]).json["energy"]
    assert run("run", saved(f"ghost-Ne 2.5 0 0; {WATER}"), *words).json["energy"] == pytest.approx(
        alone, abs=1e-6
    )


@pytest.mark.parametrize("model", ["cpcm", "smd"])
def test_forces_and_hessians_with_a_ghost_and_a_core_potential(model, tmp_path):
    def solved(z, *more):
        atoms = f"H 0 0 0; ghost-H 1.5 0.3 0.4; Cl 0.1 0 {z}"
        words = (
            "--basis",
            "lanl2dz",
            "--solvent",
            "water",
            "--solvent-model",
            model,
            "--conv-tol",
            1e-12,
        )
        return run("run", saved(atoms), *words, "--gradient", *more, "--json").json

    here, (ahead, behind) = (
        solved(1.3, "--frequencies", "--hessian", "h.json"),
        map(solved, (1.302, 1.298)),
    )
    step = 0.004 / 0.529177211
    assert here["gradient"][2][2] == pytest.approx(
        (ahead["energy"] - behind["energy"]) / step, abs=5e-6
    )
    slopes = np.subtract(ahead["gradient"], behind["gradient"]) / step
    assert np.abs(read_record(tmp_path / "h.json").hessian[2, 2] - slopes).max() < 1e-4
