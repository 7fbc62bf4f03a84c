"""Methods by the names that users of other programs type."""

from pathlib import Path

import numpy as np
import pytest
from pyscf import dft

from lsfock_gpu.errors import InputError
from lsfock_gpu.methods.dispersion import pairwise_dispersion
from lsfock_gpu.methods.mean_field import make_method
from tests.support.commands import run
from tests.support.molecules import make

WATER = "O 0 0 0.117; H 0 0.757 -0.469; H 0 -0.757 -0.469"
DIMER = WATER + "; O 0.1 0 3.05; H 0.05 0 2.09; H 1.02 0 3.30"
HEAVY = "I 0 0 0; C 0 0 2.1; F 1.3 0 2.5; Cl -0.8 1.4 2.7; H -0.5 -0.9 2.4; Zn 3 3 3; S 3 -3 0"
HEAVY += "; N -3 3 0; H -3 3 1"


def solve(atoms, *options):
    Path("in.xyz").write_text(atoms.replace("; ", "\n"))
    return run("run", "in.xyz", *options, "--json")


@pytest.mark.parametrize(
    ("typed", "xc", "dispersion"),
    [
        ("B3LYP-D3(BJ)", "b3lyp", "d3bj"),
        ("B3LYP-GD3BJ", "b3lyp", "d3bj"),
        ("UB3LYP D3BJ", "b3lyp", "d3bj"),
        ("B3LYP-D3", "b3lyp", "d3zero"),
        ("B3LYP-D3(0)", "b3lyp", "d3zero"),
        ("b3lyp-d3bjatm", "b3lyp", "d3bjatm"),
        ("pbe-d4", "pbe", "d4"),
        ("wB97X-D3(BJ)", "wb97x-d3bj", None),
        ("PBE1PBE-D3BJ", "pbe0", "d3bj"),
        ("B97D3", "b97-d", "d3bj:b97d"),
        ("PBEPBE", "pbe", None),
        ("TPSSTPSS", "tpss", None),
        ("LC-wPBE", "hyb_gga_xc_lc_wpbe", None),
        ("LC-BLYP", "hyb_gga_xc_lc_blyp", None),
        ("HSEH1PBE", "hse06", None),
        ("mPW1PW91", "hyb_gga_xc_mpw1pw", None),
        ("BHLYP", "bhandhlyp", None),
        ("M11", "hyb_mgga_x_m11,mgga_c_m11", None),
        ("M06-2X-D3", "m06-2x", "d3zero:m062x"),
        ("BMK", "hyb_mgga_x_bmk,gga_c_bmk", None),
        ("SVWN5", "lda,vwn5", None),
        ("lsda", "lda,vwn5", None),
        ("vwn5", "lda,vwn5", None),
        ("svwn3", "lda,vwn_rpa", None),
        ("lda,", "lda,", None),
    ],
)
def test_aliases(typed, xc, dispersion):
    mol = make(DIMER, "sto-3g")
    ours, theirs = make_method(mol, typed, "0")[0], dft.RKS(mol, xc=xc).set(disp=dispersion)
    theirs.grids.level = 0
    dm = theirs.get_init_guess()
    found = ours.energy_tot(np.array([dm / 2] * 2) if typed[0] == "U" else dm)
    assert found == pytest.approx(theirs.energy_tot(dm), abs=1e-10)


@pytest.mark.parametrize(
    "name",
    ["APFD", "b3lyp-d2", "pbeh-3c", "hf-3c", "gga_xc_opbe_d", "scan_rvv10",
     "gga_c_lyp", "pbe1", "b3lyp7", "wb97x-d2", "m11-d3", "pbe0-dh"],
)  # fmt: skip
def test_what_is_uncertain_or_incomplete_is_refused_with_no_other_method(name):
    with pytest.raises(InputError) as refusal:
        make_method(make(), name, None)
    assert "Did you mean" not in str(refusal.value)


@pytest.mark.parametrize(
    ("atoms", "options", "energy", "said"),
    [
        (DIMER, "wb97xd", -152.7388545, ""),  # Psi4 1.3.2, on its own grid
        (DIMER, "b97-d", -152.702118, ""),
        (WATER, "b973c", -76.397595, ""),
        (WATER, "r2scan-3c", -76.418291, ""),
        (WATER, "r2scan-3c --basis 6-31g", -76.341003, "Warning: r2scan-3c is defined with"),
        (WATER, "wb97x-3c", -17.270914, "Core potential"),
        (WATER, "lda", -75.817888, "VWN5"),
        (WATER, "slater", -75.153754, "no correlation"),
        (WATER, "bhandh", -75.907370, ""),
        (WATER, "wb97x-d4", -76.363260, "DFT-D4"),
        (WATER, "pbe-d3", make(WATER).RKS(xc="pbe-d3zero").kernel, "zero damping"),
    ],
)
def test_whole_methods(atoms, options, energy, said):
    finished = solve(atoms, "--method", *options.split())
    assert finished.json["energy"] == pytest.approx(
        energy() if callable(energy) else energy, abs=2e-6
    )
    assert finished.err.count(said) == 1 or not said
    assert ("Warning" in finished.err) == ("Warning" in said)


@pytest.mark.parametrize(
    ("atoms", "kind", "energy"),
    [
        (DIMER, "chg", -0.00069543458),
        (DIMER, "d2", -0.00130059203),
        (HEAVY, "chg", -0.00390053112),
        (HEAVY, "d2", -0.00738845785),
    ],
)
def test_pairwise_dispersion_against_psi4(atoms, kind, energy):
    """Psi4 1.3.2's values. Its constants differ in the seventh digit."""
    mol = make(atoms + "; ghost-C 1 1 -1", "3-21g", spin=None)
    found, gradient = pairwise_dispersion(mol, kind)
    assert found == pytest.approx(energy, rel=2e-6)
    step = np.random.default_rng(0).normal(size=(mol.natm, 3)) * 1e-5
    ahead, behind = (
        pairwise_dispersion(mol.set_geom_(mol.atom_coords() + x, unit="bohr", inplace=False), kind)[
            0
        ]
        for x in (step, -step)
    )
    assert np.vdot(gradient, step) == pytest.approx((ahead - behind) / 2, rel=1e-6)


def test_wb97x_d3_has_the_published_parameters():
    """By simple-dftd3 with s8 = 1, rs6 = 1.281 and rs8 = 1.094."""
    for name in ("wB97X-D3", "hyb_gga_xc_wb97x_d3"):
        mf = make_method(make(DIMER), name, None)[0]
        assert mf.get_dispersion() == pytest.approx(-0.00050896, abs=1e-8)


@pytest.mark.parametrize("name", ["wb97x-d", "wb97x-d3"])
def test_dispersion_reaches_the_forces(name):
    mol = make(DIMER, "sto-3g")
    forces = solve(DIMER, "--method", name, "--basis", "sto-3g", "--grid", 1, "--gradient").json[
        "gradient"
    ]
    bare = dft.RKS(mol, xc="hyb_gga_xc_" + name.replace("-", "_"))
    bare.grids.level = 1
    own = pairwise_dispersion(mol, "chg")[1]
    if name != "wb97x-d":
        own = bare.copy().set(disp="d3zero:wb97x").Gradients().get_dispersion()
    others = bare.run().Gradients().set(grid_response=True).kernel()
    assert np.abs(forces - others - own).max() < 0.1 * np.abs(own).max()
