"""Results that were once silently wrong. The right values are PySCF's."""

from pathlib import Path

import numpy as np
import pytest
from pyscf import tdscf

from lsfock_gpu.analysis.record import read_record
from lsfock_gpu.methods.environment import find_solvent
from tests.adapter.test_own_changes import ETHYLENE
from tests.cli.test_optimize import saved
from tests.support.commands import run
from tests.support.molecules import make

pytestmark = pytest.mark.slow

EV = 27.211386
OZONE = "O 0 0 0; O 0 1.089 0.667; O 0 -1.089 0.667"
WATER = "O 0 0 0.117; H 0 0.757 -0.469; H 0 -0.757 -0.469"


def states(atoms, options):
    finished = run("run", saved(atoms), "--excited-states", *options.split(), "--json")
    assert finished.status == 0, finished.err
    return [x["energy"] * EV for x in finished.json["excited_states"]], finished


@pytest.mark.parametrize(
    ("atoms", "options", "last"),
    [
        (OZONE, "1", 1.1653),
        (OZONE, "1 --tda", 1.7421),
        (OZONE, "1 --anchor on", 1.1653),
        (ETHYLENE, "1 --method b3lyp --tda", 8.4603),
        ("N 0 0 0; N 0 0 1.098", "4 --tda", 9.4738),
        (ETHYLENE, "1 --solvent toluene", 7.7734),
        (ETHYLENE, "1 --solvent 2.3741,2.23832", 7.7734),
        (ETHYLENE, "1 --solvent 1", 8.1658),
    ],
)
def test_the_lowest_states(atoms, options, last):
    energies, finished = states(atoms, options)
    assert energies[-1] == pytest.approx(last, abs=2e-4) and "Warning" not in finished.err


def test_a_number_alone_has_no_optical_constant():
    assert "optical constant" in states(ETHYLENE, "1 --solvent 2.3741")[1].err


def test_roots_near_zero_and_imaginary_ones_are_listed():
    energies, finished = states("O 0 0 0; H 0 0 0.97", "2")
    assert abs(energies[0]) < 0.05 and energies[1] == pytest.approx(4.48, abs=0.01)
    first = finished.json["excited_states"][0]
    assert "near zero" in finished.err and first["wavelength"] is None
    assert first["spin_squared"] == pytest.approx(0.75, abs=0.02)
    energies, finished = states("H 0 0 0; H 0 0 2", "1 --triplets")
    assert energies[0] < -1 and "imaginary" in finished.err


def test_triplets_with_their_orbitals_and_a_plot():
    energies, finished = states(WATER, "2 --triplets --method pbe0 --plot uv.png")
    expected = tdscf.TDDFT(make(WATER).RKS(xc="pbe0").run()).run(singlet=False, nstates=4).e
    assert energies == pytest.approx(expected[:2] * EV, abs=1e-4)
    first = finished.json["excited_states"][0]
    assert first["wavelength"] == pytest.approx(1239.842 / energies[0], abs=1e-3)
    assert first["transitions"] == [{"from": 5, "to": 6, "weight": pytest.approx(1, abs=0.02)}]
    assert run("run", "in.xyz", "--triplets").refused("--excited-states")
    assert run("run", "in.xyz", "--triplets", "--excited-states", 1, "--charge", 1).refused(
        "closed"
    )


@pytest.mark.parametrize(
    ("atoms", "options", "force"),
    [
        (WATER, "--method scan --grid 3", -0.0121),
        ("Li 0 0 0; F 0 0 1.564", "--method m06-l --grid 3", -0.00755),
    ],
)
def test_the_grid_moves_with_the_atoms(atoms, options, force):
    finished = run(
        "run", saved(atoms), "--basis", "def2-svp", *options.split(), "--gradient", "--json"
    )
    gradient = np.array(finished.json["gradient"])
    assert gradient[0, 2] == pytest.approx(force, rel=4e-3) and np.abs(gradient.sum(0)).max() < 1e-7
    assert "needs a fine grid" in finished.err and "Warning" in finished.err


@pytest.mark.parametrize("method", ["scan", "m06-2x", "wb97x-v"])
def test_forces_are_the_slope_of_the_energy(method):
    def at(z, *words):
        name = saved(f"O 0 0.1 {z}; H 0 1.4 -0.9; H 0.2 -1.4 -0.9")
        return run(
            "run", name, "--unit", "bohr", "--method", method, "--conv-tol", 1e-12, *words, "--json"
        ).json

    slope = (at(0.2005)["energy"] - at(0.1995)["energy"]) / 1e-3
    assert at(0.2, "--gradient")["gradient"][0][2] == pytest.approx(slope, abs=2e-6)


def test_a_delicate_functional_gets_a_fine_grid():
    finished = run("run", saved(WATER), "--method", "m06-2x")
    mf = make(WATER).RKS(xc="m06-2x")
    mf.grids.atom_grid = 99, 590
    assert (
        f"{mf.kernel():.7f}"[:-1] in finished.out and "grid's error is not included" in finished.out
    )
    assert "Warning" not in finished.err


@pytest.mark.parametrize(
    ("method", "cause"),
    [
        ("camy-b3lyp", "Yukawa"),
        ("hyb_gga_xc_lcy_pbe", "Yukawa"),
        ("gga_x_lb", "no energy"),
        ("b88+0.1*gga_x_lb,lyp", "no energy"),
        ("lda_x_2d", "two dimensions"),
        ("lda_k_tf,vwn", "kinetic"),
        ("mgga_x_br89", "Laplacian"),
    ],
)
def test_functionals_that_we_cannot_compute(method, cause):
    assert run("run", "water:1", "--method", method).refused(cause)


@pytest.mark.parametrize(
    ("name", "static"),
    [
        ("MeOH", 32.613),
        ("CHCl3", 4.7113),
        ("CCl4", 2.228),
        ("ACN", 35.688),
        ("EtOAc", 5.9867),
        ("i-PrOH", 19.264),
        ("1,4-dioxane", 2.2099),
    ],
)
def test_solvents_by_their_usual_names(name, static):
    solvent = find_solvent(name)
    assert solvent.static == pytest.approx(static) and 1.7 < solvent.optical < 2.2


@pytest.mark.parametrize("model", ["cpcm", "iefpcm", "smd"])
@pytest.mark.parametrize("charge", [0, 1])
def test_solvent_models(model, charge):
    words = "--solvent", "EtOH", "--solvent-model", model, "--charge", charge, "--basis", "6-31g*"
    result = run("run", saved(WATER), *words, "--frequencies", "--hessian", "h.json", "--json").json
    plain = make(WATER, "6-31g*", charge=charge, spin=charge).HF()
    mf = plain.SMD() if model == "smd" else plain.PCM()
    mf.with_solvent.solvent = "ethanol"
    if model == "iefpcm":
        mf.with_solvent.method = "IEF-PCM"
    assert result["energy"] == pytest.approx(mf.run(conv_tol=1e-12).e_tot, abs=2e-8)
    assert np.abs(result["gradient"] - mf.Gradients().kernel()).max() < 3e-6
    found = read_record(Path("h.json")).hessian.transpose(0, 2, 1, 3)
    assert np.abs(found - mf.Hessian().kernel()).max() < 2e-5


def test_solvent_refusals():
    assert run("run", "water:1", "--solvent-model", "smd").refused("--solvent")
    assert run("run", "water:1", "--solvent-model", "smd", "--solvent", 4).refused("name")
    assert run("run", "water:1", "--solvent", "2,3").refused("optical")


def test_x2c_in_a_basis_without_relativity():
    for basis, warned in (("3-21g", True), ("unc-sto-3g", False)):
        finished = run("run", saved("I 0 0 0; H 0 0 1.61"), "--basis", basis, "--x2c")
        assert finished.status == 0 and ("x2c-svpall" in finished.err) == warned
