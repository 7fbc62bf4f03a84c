"""`--frequencies` and `thermo`. The published values are CFOUR's and Gaussian's."""

import shutil
from pathlib import Path

import iodata
import numpy as np
import pytest

from tests.analysis.test_vibrations import FIXTURE
from tests.cli.test_optimize import saved
from tests.cli.test_reactions import FLAT
from tests.support.commands import run

WATER = "O 0 0 0.114845; H 0 0.750382 -0.45938; H 0 -0.750382 -0.45938"
CO2 = "C {} 0 0; O 0 0 1.140567885; O 0 0 -1.140567885"
METHANE = (
    "C 0 0 0; H 0.890622793 0 -0.629765417; H -0.890622793 0 -0.629765417; "
    "H 0 0.890622793 0.629765417; H 0 -0.890622793 0.629765417"
)
CALORIES = 627509.474


def frequencies(atoms, *words, basis="cc-pvdz"):
    return run("run", saved(atoms), "--basis", basis, "--frequencies", *words, "--json")


def test_water_and_its_files():
    words = "--hessian", "water.json", "--output", "water.molden", "--plot", "ir.svg"
    finished = frequencies(WATER, *words, basis="def2-svp")
    result, thermal = finished.json, finished.json["thermochemistry"]
    assert result["frequencies"] == pytest.approx([1750.07, 4149.93, 4246.25], abs=0.02)
    assert result["ir_intensities"] == pytest.approx([82.75, 26.81, 74.60], abs=0.02)
    found = thermal["zero_point"], *(thermal[x] - result["energy"] for x in ("enthalpy", "gibbs"))
    assert found == pytest.approx((0.023115, 0.026893, 0.005524), abs=1e-6)
    assert thermal["entropy"] * CALORIES == pytest.approx(44.976, abs=1e-3)
    assert np.shape(result["normal_modes"]) == (3, 3, 3) and result["seconds"]["hessian"] > 0
    assert "Warning" not in finished.err and "infrared" in Path("ir.svg").read_text()
    molden = Path("water.molden").read_text()
    assert molden.count("vibration") == 3 and "1750.0" in molden.partition("[FREQ]")[2]
    assert iodata.load_one("water.molden").mo.norb == 24
    again = run("thermo", "water.json", "--json").json
    assert (again["thermochemistry"], again["frequencies"]) == (thermal, result["frequencies"])


@pytest.mark.parametrize("bend", [0, 1e-3])
def test_a_linear_molecule(bend):
    result = frequencies(CO2.format(bend)).json
    assert result["frequencies"] == pytest.approx([761.15, 761.15, 1513.31, 2580.15], abs=0.05)
    assert result["ir_intensities"] == pytest.approx([66.03, 66.03, 0, 1038.21], abs=0.05)
    assert result["thermochemistry"]["symmetry_number"] == 2
    assert result["thermochemistry"]["entropy"] * CALORIES == pytest.approx(50.769, abs=0.002)


def test_methane_and_a_radical():
    result = frequencies(METHANE).json
    expected = [1433.28] * 3 + [1647.87] * 2 + [3164.82] + [3285.62] * 3
    assert result["frequencies"] == pytest.approx(expected, abs=0.03)
    assert result["thermochemistry"]["symmetry_number"] == 12
    result = frequencies("O 0 0 0; H 0 0 0.957863363").json
    assert result["frequencies"] == pytest.approx([4009.92], abs=0.2)  # PySCF has 4010.07


def test_an_atom_has_the_entropy_of_sackur_and_tetrode():
    for atom, joules in (("Ar", 154.846), ("H", 114.717)):  # the tables', at 1 bar
        result = frequencies(f"{atom} 0 0 0", "--pressure", 1 / 1.01325, "--plot", "a.png").json
        assert result["frequencies"] == []
        assert result["thermochemistry"]["entropy"] * CALORIES * 4.184 == pytest.approx(
            joules, abs=0.01
        )


def test_a_saddle_that_is_not_stationary_either():
    finished = run("run", saved(FLAT), "--basis", "6-31g*", "--frequencies")
    assert "not stationary" in finished.err and "1 imaginary frequency is left out" in finished.err
    assert "6 (not linear)" in finished.out and "Imaginary mode 1" in finished.out


def test_ghosts_have_no_modes():
    result = frequencies(WATER + "; ghost-O 0 0 3", basis="6-31g").json
    assert len(result["frequencies"]) == 3 and not np.array(result["normal_modes"])[:, 3].any()


def test_isotopes_and_temperatures_take_no_scf():
    light, heavy, mixed = (
        run("thermo", FIXTURE, "--temperature", 500, *words, "--json").json
        for words in ((), ("--isotopes", "2:2,3:2"), ("--isotopes", "2:2"))
    )
    # Teller and Redlich's rule, for the one mode of its symmetry.
    (h, d, o), sine = (1.007825, 2.014102, 15.994915), 0.750382**2 / (0.750382**2 + 0.574225**2)
    ratio = np.sqrt((1 / d + 2 * sine / o) / (1 / h + 2 * sine / o))
    assert heavy["frequencies"][2] / light["frequencies"][2] == pytest.approx(ratio, abs=1e-5)
    assert [x["thermochemistry"]["symmetry_number"] for x in (light, heavy, mixed)] == [2, 2, 1]
    given = run("thermo", FIXTURE, "--temperature", 500, "--symmetry-number", 1, "--json").json
    gain = light["thermochemistry"]["gibbs"] - given["thermochemistry"]["gibbs"]
    assert gain == pytest.approx(500 * 3.1668116e-6 * np.log(2), rel=1e-5)


def test_a_files_name_stays_text_in_a_plot():
    shutil.copy(FIXTURE, name := r"$\nosuch{x}$ <b>.json")
    assert run("thermo", name, "--plot", "ir.svg").status == 0
    assert "nosuch{x}$ &lt;b&gt;" in Path("ir.svg").read_text()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--frequencies --temperature 0", "--temperature"),
        ("--frequencies --pressure nan", "--pressure"),
        ("--frequencies --symmetry-number 0", "--symmetry-number"),
        ("--frequencies --isotopes 4:2", "atom 4"),
        ("--frequencies --isotopes 1:2", "no isotope 2"),
        ("--frequencies --isotopes 2:2,2:3", "twice"),
        ("--frequencies --isotopes D", "mass number"),
        ("--frequencies --hessian in.xyz", "not a Hessian"),
        ("--frequencies --hessian nowhere/h.json", "cannot write"),
        ("--frequencies --hessian a.png --plot a.png", "same file"),
        ("--temperature 300", "--frequencies"),
        ("--hessian h.json", "--frequencies"),
        ("--plot a.png", "--frequencies"),
    ],
)
def test_bad_options_are_refused_before_any_work(options, words):
    finished = run("run", saved(WATER), *options.split())
    assert finished.refused(words) and "Using the" not in finished.err


def test_files_that_are_no_hessian():
    assert run("thermo", "missing.json").refused("no file")
    assert run("thermo", saved(WATER)).refused("not a whole Hessian")


def test_a_hessian_too_large_for_memory_is_refused_first():
    finished = run("run", "ala:100", "--basis", "def2-tzvp", "--frequencies")
    assert finished.refused("the Hessian of 1012 atoms", status=1)


def test_the_estimate_counts_the_hessian():
    plain, more = (run("estimate", "ala:1", *x, "--json").json for x in ((), ("--frequencies",)))
    assert more["seconds"]["hessian"] > plain["seconds"]["hessian"] == 0
    assert more["memory_bytes"] > plain["memory_bytes"]
