"""A store that only models K scales polarisation functions down, and no result shows it."""

import numpy as np
import pytest
from pyscf import dft, gto

from lsfock_gpu import apply
from lsfock_gpu.slabs.emphasis import scale_polarisation
from tests.support.commands import run
from tests.support.molecules import make

pytestmark = pytest.mark.slow

FORMALDEHYDE = "C 0 0 0; O 0 0.05 1.2; H 0 0.94 -0.58; H 0.1 -0.94 -0.58"
BASIS = "def2-tzvpd"


@pytest.fixture
def formaldehyde(tmp_path):
    (tmp_path / "a.xyz").write_text("4\n\n" + FORMALDEHYDE.replace("; ", "\n"))
    return "a.xyz", "--basis", BASIS, "--anchor", "on", "--json"


@pytest.mark.parametrize(
    ("atom", "settings", "scaled"),
    [
        ("He", {"basis": "cc-pvtz"}, {1, 2}),
        ("Ne", {"basis": "cc-pvtz"}, {2, 3}),
        ("ghost-Ne", {"basis": "cc-pvtz"}, {2, 3}),
        ("Zn", {"basis": "def2-tzvp"}, {3}),
        ("Xe", {"basis": "def2-tzvp", "ecp": "def2-tzvp"}, {3}),
        ("Ne", {"basis": "cc-pvtz", "cart": True}, set()),
        ("Ne", {"basis": [[0, [1.0, 1.0]], [2, [0.1, 1.0]]]}, set()),
    ],
)
def test_which_functions_are_scaled_and_that_their_integrals_follow(atom, settings, scaled):
    mol = gto.M(atom=f"{atom} 0 0 0; {atom} 0 1 1", **settings)
    before, weights = mol.intor("int1e_kin"), scale_polarisation(mol, 0.2)
    assert set(mol._bas[weights[mol.ao_loc[:-1]] < 1, gto.ANG_OF]) == scaled
    assert np.abs(mol.intor("int1e_kin") - before * np.outer(weights, weights)).max() < 1e-10


@pytest.mark.parametrize(("method", "spin"), [("b3lyp", 0), ("hf", 0), ("hse06", 2)])
def test_a_smaller_store_gives_pyscfs_energy_and_forces(formaldehyde, method, spin):
    words = *formaldehyde, "--method", method, "--multiplicity", spin + 1, "--stability", "off"
    words += ("--grid", 1) * (method != "hf")
    found = run("run", *words, "--gradient").json
    whole = run("run", *words, "--threshold", 1e-6).json
    assert found["store"]["bytes"] < 0.85 * whole["store"]["bytes"]
    mol = make(FORMALDEHYDE, BASIS, spin=spin)
    plain = mol.HF() if method == "hf" else mol.KS(xc=method, grids=dft.Grids(mol).set(level=1))
    plain.run(conv_tol=1e-12)
    gradient = plain.Gradients().set(**({} if method == "hf" else {"grid_response": True}))
    assert abs(found["energy"] - plain.e_tot) < found["error_estimate"] < 5e-8
    assert np.abs(found["gradient"] - gradient.kernel()).max() < 1e-6


@pytest.mark.parametrize(
    "words", [("--store", "kept"), ("--excited-states", 1, "--tda"), ("--frequencies",)]
)
def test_a_store_that_serves_more_than_an_scf_is_not_scaled(formaldehyde, words):
    whole = run("run", *formaldehyde, "--threshold", 1e-6).json["store"]
    assert run("run", *formaldehyde, *words).json["store"]["nonzero"] >= whole["nonzero"]


def test_the_estimate_knows_of_it(formaldehyde):
    found, predicted = (run(command, *formaldehyde).json for command in ("run", "estimate"))
    assert predicted["nonzero"] == pytest.approx(found["store"]["nonzero"], rel=0.15)


def test_a_rough_hessian_from_the_model_finds_a_flat_molecules_way_down(tmp_path):
    (tmp_path / "a.xyz").write_text("4\n\nN 0 0 0\nH 1 0 0\nH -.5 .866025 0\nH -.5 -.866025 0\n")
    words = "optimize", "a.xyz", "--basis", BASIS, "--anchor", "on", "--json"
    scaled, whole = run(*words), run(*words, "--threshold", 1e-6).json
    assert scaled.json["store"]["bytes"] < 0.9 * whole["store"]["bytes"]
    assert "saddle" in scaled.err and scaled.json["converged"]
    assert scaled.json["energy"] == pytest.approx(whole["energy"], abs=1e-6)


def test_a_script_gets_the_same_store_and_then_a_whole_one_for_its_hessian(formaldehyde):
    mol = make(FORMALDEHYDE, BASIS)
    mf = apply(mol.RHF(), anchor="on").run(conv_tol_grad=1e-6)
    (scaled,) = mf._lsfock_geometry.stores[0].statistics
    assert scaled.nonzero == pytest.approx(
        run("run", *formaldehyde).json["store"]["nonzero"], rel=1e-3
    )
    assert np.abs(mf.Hessian().kernel() - mf.undo_lsfock().Hessian().kernel()).max() < 2e-5
    assert not mf._lsfock_geometry.stores[0].is_scaled
