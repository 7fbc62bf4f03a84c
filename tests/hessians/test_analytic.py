"""Hessians against PySCF's, and against differences of forces where the grid moves."""

import numpy as np
import pytest
from pyscf.dft import gen_grid
from pyscf.hessian import rhf, rks, uhf

from lsfock_gpu import apply
from lsfock_gpu.methods.mean_field import make_method
from tests.support.barring import barred
from tests.support.molecules import make

pytestmark = pytest.mark.slow

BENT = "O 0 0.03 0.117; H 0.1 0.757 -0.469; F -0.05 -1.157 -0.669"
WATER = "O 0 0.03 0.117; H 0.1 0.757 -0.469; H -0.05 -0.757 -0.469"
TIGHT = {"conv_tol": 1e-12, "conv_tol_grad": 1e-8, "max_cycle": 200}


def pyscf_barred():
    places = (rhf, "_get_jk"), (rhf, "solve_mo1"), (uhf, "solve_mo1"), (rks, "_get_vxc_deriv2")
    return barred("PySCF's Hessian", *places)


def check_by_differences(solver_of, mol, within, bar=pyscf_barred, **options):
    """Along one random direction, which meets every element.

    The options are the Hessian's alone: differences would magnify a coarse store's rounding.
    """

    def solved(moved, dm=None, **chosen):
        mf = apply(solver_of(moved), **chosen).run(dm, **TIGHT)
        assert mf.converged
        return mf

    def with_moving_grid(derivatives):
        return derivatives.set(grid_response=True) if hasattr(mf, "grids") else derivatives

    mf = solved(mol, **options)
    direction = np.random.default_rng(0).normal(size=(mol.natm, 3))
    direction, ends = direction / np.linalg.norm(direction), []
    for step in (2e-3, -2e-3):
        moved = mol.set_geom_(mol.atom_coords() + step * direction, unit="bohr", inplace=False)
        end = solved(moved, mf.make_rdm1())
        forces = with_moving_grid(end.nuc_grad_method()).kernel()
        ends.append(np.vstack([forces, end.dip_moment(unit="au", verbose=0)]))
    expected, solver = (ends[0] - ends[1]) / 4e-3, with_moving_grid(mf.Hessian())
    with bar():
        found = solver.kernel()
    assert np.abs(np.einsum("abxy,by", found, direction) - expected[:-1]).max() < within
    dipole = np.einsum("axc,ax", solver.dipole_derivatives, direction)
    assert np.abs(dipole - expected[-1]).max() < 5e-4
    assert np.abs(found.sum(0)).max() < within
    assert np.abs(found - found.transpose(1, 0, 3, 2)).max() < within
    return mf


def method(name, grid="50,194"):
    return lambda mol: make_method(mol, name, None if name.endswith("hf") else grid)[0]


@pytest.mark.parametrize(
    "mol",
    [
        make(BENT, "def2-svp"),
        make(WATER, "6-31g*", cart=True),
        make("Li 0 0 0; H 0.1 0.3 1.6", {"Li": "cc-pvtz", "H": "cc-pvdz"}),
        make("H 0 0 0; H 0.1 0.3 0.7", [[0, [0.5, 1]], [4, [0.9, 1]]]),
        make(WATER + "; ghost-O 1 1 1.5"),
        make("I 0 0 0; H 0.2 0.1 1.6; Na 0 3 0", "lanl2dz", ecp={"I": "lanl2dz"}, charge=1),
        make(WATER, charge=1, spin=1),
    ],
    ids=["d", "Cartesian", "f", "g", "ghost", "core potential", "open shell"],
)
def test_hartree_fock_against_pyscf(mol):
    mf = mol.HF().run(**TIGHT).set(conv_tol_cpscf=1e-10)
    with pyscf_barred():
        found = apply(mf).Hessian().kernel()
    assert np.abs(found - mf.Hessian().kernel()).max() < 1e-5


@pytest.mark.parametrize(
    ("name", "spin"),
    [
        ("svwn", 1),
        ("pbe", 0),
        ("b3lyp-d3bj", 0),
        ("tpss", 1),
        ("wb97x-d", 1),
        ("hse06", 0),
        ("r2scan-3c", 0),
    ],
)
def test_every_kind_of_term(name, spin):
    check_by_differences(method(name), make(BENT, "6-31g*", charge=spin, spin=spin), 2e-5)


def test_bromine_with_a_minnesota_functional():
    check_by_differences(method("m06-2x", "3"), make("Br 0 0 0; H 0.2 0.3 1.38", "def2-svp"), 3e-5)


def test_stratmanns_weights_and_one_electron():
    def solver(mol):
        mf = mol.UKS(xc="pbe0")
        mf.grids.set(becke_scheme=gen_grid.stratmann, level=2)
        return mf

    check_by_differences(solver, make("H 0 0 0; H 0.1 0.2 1; He 0 1.5 0", charge=3, spin=1), 2e-5)


def test_a_fixed_grid_is_pyscfs_default():
    mf = make(WATER, charge=1, spin=1).UKS(xc="tpssh")
    mf.grids.level = 1
    mf.run(**TIGHT).set(conv_tol_cpscf=1e-10)
    assert np.abs(apply(mf).Hessian().kernel() - mf.Hessian().kernel()).max() < 2e-5


@pytest.mark.parametrize("ours_first", [False, True])
def test_a_solvent(ours_first):
    plain = make(WATER).RHF().PCM().run(**TIGHT)
    mf = apply(make(WATER).RHF()).PCM() if ours_first else apply(make(WATER).RHF().PCM())
    with pyscf_barred():
        found = mf.run(**TIGHT).Hessian().kernel()
    assert np.abs(found - plain.Hessian().kernel()).max() < 1e-5


@pytest.mark.parametrize(
    "options",
    [{"cache": 0}, {"threads": 64}, {"threshold": 1e-8, "disk": 0, "cache": 0}],
    ids=str,
)
def test_any_store_and_batches_of_atoms(options, monkeypatch):
    monkeypatch.setattr("lsfock_gpu.hessians.skeleton.BATCH_BYTES", 40_000)
    monkeypatch.setattr("lsfock_gpu.hessians.electrostatics._POTENTIAL_BYTES", 1)
    check_by_differences(method("pbe0", "1"), make("water:2"), 3e-5, **options)


def test_an_anchored_solution():
    plain, anchored = (apply(make("water:2").RHF(), anchor=x).run(**TIGHT) for x in ("off", "on"))
    assert anchored._lsfock_geometry.plan.anchored
    assert np.abs(plain.Hessian().kernel() - anchored.Hessian().kernel()).max() < 3e-5


def test_the_far_field():
    mol = make(
        "; ".join(f"H {x} 0 {7 * n + z}" for n in range(24) for x, z in ((0, 0), (0.2, 0.7))),
        "sto-3g",
    )
    mf = check_by_differences(lambda x: x.RHF(), mol, 1e-5)
    assert mf._lsfock_geometry.stores[0.0].factory.plan.far is not None


@pytest.mark.parametrize(
    ("solver_of", "spin", "reason"),
    [
        (lambda mol: mol.ROHF(), 1, "restricted open shell"),
        (lambda mol: mol.RHF().sfx2c1e(), 0, "X2C"),
        (
            lambda mol: mol.RKS(xc="wb97x-v").set(nlcgrids=gen_grid.Grids(mol).set(level=0)),
            0,
            "VV10",
        ),
    ],
)
def test_the_rest_by_differences_with_a_word(solver_of, spin, reason, monkeypatch):
    said = []
    monkeypatch.setattr("lsfock_gpu.adapter.attachment.PyscfLog.note", lambda _, x: said.append(x))
    check_by_differences(
        solver_of, make("Li 0 0 0; H 0.1 0.3 1.6", "sto-3g", charge=spin, spin=spin), 3e-5
    )
    assert any(reason in line and "differences" in line for line in said)


def test_some_atoms_and_a_scripts_own_part():
    mf = apply(make(WATER).RHF()).run(**TIGHT)
    whole = mf.Hessian().kernel()
    assert np.abs(mf.Hessian().kernel(atmlst=[2, 0]) - whole[[2, 0]][:, [2, 0]]).max() < 1e-7
    solver = mf.Hessian()
    stock = solver.partial_hess_elec
    solver.partial_hess_elec = lambda *given, **more: stock(*given, **more) + 1
    assert np.abs(solver.kernel() - whole - 1).max() < 1e-5
