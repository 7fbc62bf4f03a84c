"""Grids and matrices against PySCF's, with its own quadrature barred."""

import tracemalloc

import numpy as np
import pytest
from pyscf import dft
from pyscf.dft import gen_grid, radi

from lsfock_gpu import apply
from tests.support.barring import quadrature_barred
from tests.support.molecules import WATER, densities, make

MOLECULES = {
    "plain": lambda: make(basis="def2-svp"),
    "Cartesian": lambda: make(basis="cc-pvtz", cart=True),
    "general contractions": lambda: make("S 0 0 0; H 0 1 0.9; H 0 -1 0.9", "cc-pvdz"),
    "up to h": lambda: make(
        basis={"O": [[0, [9, 1]], *([n, [1.2, 1]] for n in range(6))], "H": "sto-3g"}
    ),
    "ghosts": lambda: make(WATER + "; ghost-O 0 0 3; ghost-H 0 0.9 3.3"),
    "core potential": lambda: make("I 0 0 0; H 0 0 1.6", "def2-svp", ecp="def2-svp"),
    "diffuse": lambda: make("F 0 0 0; O 0 0 2.4; H 0 0 1.4; H 0.9 0 2.7", "aug-cc-pvdz", charge=-1),
    "far apart": lambda: make("He 0 0 0; Ne 0 0 40; He 0 3 41", "6-31g"),
}


def pair(mol, xc="pbe", **grid):
    both = dft.RKS(mol, xc=xc), apply(dft.RKS(mol, xc=xc))
    for mf in both:
        mf.grids.set(**{"level": 1} | grid)
    return both


def core_density(mol):
    """Of real orbitals, so that it has tails and nodes."""
    mf = dft.RKS(mol, xc="lda").set(max_cycle=2)
    mf.grids.level = 0
    return np.asarray(mf.run().make_rdm1())


def agree(both, method, *arguments, tolerance=1e-8, **named):
    def call(mf):
        return getattr(mf._numint, method)(mf.mol, mf.grids, mf.xc, *arguments, **named)

    expected = call(both[0])
    with quadrature_barred():
        found = call(both[1])
    for x, y in zip(found, expected, strict=True):
        assert np.shape(x) == np.shape(y) and np.abs(x - y).max() < tolerance


def test_the_bar_stops_plain_pyscf():
    with quadrature_barred(), pytest.raises(AssertionError, match="quadrature"):
        dft.RKS(make()).run()


@pytest.mark.parametrize("name", MOLECULES)
@pytest.mark.parametrize("xc", ["lda,vwn", "b3lyp", "r2scan"])
def test_matrices(name, xc):
    mol = MOLECULES[name]()
    both, dm = pair(mol, xc), core_density(mol)
    agree(both, "nr_rks", dm)
    agree(both, "nr_uks", [0.7 * dm, 0.2 * dm + 0.01 * np.eye(mol.nao)])


def test_stacks_complex_and_lopsided_densities():
    both, dm = pair(make()), core_density(make())
    skew = (noise := densities(make(), symmetric=False)) - noise.T
    agree(both, "nr_rks", np.array([dm, dm / 2]))
    agree(both, "nr_uks", np.array([[dm, dm / 2, dm / 3], [dm / 4, dm / 5, dm]]))
    agree(both, "nr_rks", dm + skew, hermi=0)
    agree(both, "nr_uks", dm)
    assert abs(both[1].get_veff(dm=dm + 1j * skew) - both[0].get_veff(dm=dm)).max() < 1e-8


@pytest.mark.parametrize("name", ["plain", "up to h", "diffuse"])
@pytest.mark.parametrize("xc", ["lda,vwn", "pbe", "tpss"])
def test_response_kernels(name, xc):
    mol = MOLECULES[name]()
    both, dm = pair(mol, xc), core_density(mol)
    # As in a solver, a change has an occupied orbital on one side.
    changes = dm @ mol.intor("int1e_ovlp") @ densities(mol, 2, 3, symmetric=False) / mol.nao
    agree(both, "nr_rks_fxc", dm, changes[0], tolerance=1e-7)
    agree(both, "nr_rks_fxc", dm, changes[0, 0], tolerance=1e-7)
    agree(both, "nr_rks_fxc_st", dm, changes[0], singlet=False, tolerance=1e-7)
    agree(both, "nr_uks_fxc", np.array([0.6 * dm, 0.4 * dm]), changes, tolerance=1e-7)


@pytest.mark.parametrize("name", ["plain", "diffuse", "far apart"])
def test_vv10(name):
    mol = MOLECULES[name]()
    agree(pair(mol, "wb97m-v"), "nr_nlc_vxc", core_density(mol), tolerance=1e-9)


GRIDS = [
    {"level": 3},
    {"atom_grid": {"H": (20, 50), "O": (30, 110)}},
    {"prune": None, "level": 0},
    {"prune": gen_grid.sg1_prune, "atom_grid": (50, 194)},
    {"radi_method": radi.mura_knowles, "radii_adjust": radi.becke_atomic_radii_adjust},
    {"radii_adjust": None, "alignment": 1},
    {"atomic_radii": radi.COVALENT_RADII},
    {"becke_scheme": gen_grid.stratmann},
]


@pytest.mark.parametrize("settings", GRIDS)
@pytest.mark.parametrize("atoms", ["water:3", "Ne", WATER + "; ghost-Na 0 0 30"])
def test_the_same_grid(settings, atoms):
    theirs, ours = (mf.grids for mf in pair(make(atoms), **settings))
    theirs.build()
    with quadrature_barred():
        ours.build()
    for name in ("coords", "atm_idx", "quadrature_weights"):
        assert np.array_equal(getattr(ours, name), getattr(theirs, name))
    assert np.allclose(ours.weights, theirs.weights, 1e-10, 1e-11)


def test_other_partitions_are_pyscfs():
    theirs, ours = (x.grids.build() for x in pair(make(), becke_scheme=gen_grid.becke_lko))
    assert np.array_equal(ours.weights, theirs.weights)


@pytest.mark.parametrize("count", [1, 300, 5000])
def test_a_users_own_points_and_edits_of_them(count):
    both, dm, random = pair(make()), core_density(make()), np.random.default_rng(0)
    points, weights = random.normal(size=(count, 3)), random.uniform(-0.01, 0.03, count)
    for mf in both:
        mf.grids.coords, mf.grids.weights = points, weights
    agree(both, "nr_rks", dm)
    points[0], weights[-1] = 0.3, 0.5
    agree(both, "nr_rks", dm)
    weights[:] = 0
    agree(both, "nr_rks", dm)


def test_memory_never_holds_points_times_functions():
    mf = apply(dft.RKS(make("water:24", "cc-pvtz"), xc="lda"), threads=2)
    mf.grids.set(level=0).build()
    mf._numint.nr_rks(mf.mol, mf.grids, mf.xc, dm := np.eye(mf.mol.nao))
    mf.grids.set(level=2).build()
    tracemalloc.start()
    mf._numint.nr_rks(mf.mol, mf.grids, mf.xc, dm)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.1 * 8 * mf.grids.size * mf.mol.nao
