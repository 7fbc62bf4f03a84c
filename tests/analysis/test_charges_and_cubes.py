"""Charges and cube files, against PySCF's integrals and other programs' readers."""

from functools import cache
from pathlib import Path

import ase.io.cube
import iodata
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from pyscf import lo, scf
from pyscf.scf import hirshfeld
from scipy.spatial.distance import cdist

from lsfock_gpu.analysis.cubes import _fields
from lsfock_gpu.analysis.potential_fit import fitting_points
from tests.cli.test_optimize import saved
from tests.support.commands import run
from tests.support.molecules import WATER, make

pytestmark = pytest.mark.slow

ALL = "mulliken,lowdin,hirshfeld,cm5,mk,resp"
METHANOL = (
    "C -0.047 0.664 0; O -0.047 -0.758 0; H -1.093 0.969 0; H 0.437 1.08 0.889; "
    "H 0.437 1.08 -0.889; H 0.861 -1.055 0"
)
CASES = {
    "methanol": (METHANOL, {}),
    "cation": (WATER, {"charge": 1, "spin": 1}),
    "ghost": (WATER + "; ghost-O 0 0 2.5", {}),
    "core potential": ("I 0 0 0; H 0 0 1.61", {"ecp": {"I": "def2-svp"}}),
}


@cache
def reference(name):
    atoms, settings = CASES[name]
    return make(atoms, "def2-svp", **settings).HF().run(conv_tol=1e-11)


def computed(name, *words):
    atoms, settings = CASES[name]
    options = "--basis", "def2-svp", "--charge", settings.get("charge", 0), "--json"
    return run("run", saved(atoms), *options, *words)


def potential(mf, points):
    mol, dm = mf.mol, np.reshape(mf.make_rdm1(), (-1, mf.mol.nao, mf.mol.nao)).sum(0)
    electrons = np.tensordot(mol.intor("int1e_grids", grids=points), dm)
    return mol.atom_charges() @ (1 / cdist(mol.atom_coords(), points)) - electrons


def minimised(mf, charges_of, start, strengths=0.0):
    """The misfit with Bayly's restraint, by a general minimiser."""
    mol, real = mf.mol, mf.mol.atom_charges() > 0
    numbers = np.array([ase.data.atomic_numbers[x] for x in np.array(mol.elements)[real]])
    points = fitting_points(numbers, mol.atom_coords()[real])
    wanted, inverse = potential(mf, points), 1 / cdist(mol.atom_coords()[real], points)

    def misfit(x):
        q = charges_of(x)
        return ((q @ inverse - wanted) ** 2).sum() / 2 + (strengths * np.hypot(q, 0.1)).sum()

    return charges_of(scipy.optimize.minimize(misfit, start, method="BFGS", tol=1e-10).x)


@pytest.mark.parametrize("name", CASES)
def test_every_kind_of_charge(name):
    result, mf = computed(name, "--charges", ALL).json, reference(name)
    mol, dm, real = mf.mol, mf.make_rdm1(), mf.mol.atom_charges() > 0
    total = np.reshape(dm, (-1, mol.nao, mol.nao)).sum(0)
    root = np.linalg.inv(lo.orth.lowdin(mf.get_ovlp()))
    expected = {
        "mulliken": scf.hf.mulliken_pop(mol, total, verbose=0)[1],
        "lowdin": scf.hf.mulliken_pop(mol, root @ total @ root.T, np.eye(mol.nao), verbose=0)[1],
        "hirshfeld": hirshfeld.hirshfeld_charges(mol, dm, verbose=0),
        "cm5": hirshfeld.cm5_charges(mol, dm, verbose=0),
        "mk": np.zeros(mol.natm),
    }
    free = np.zeros(real.sum() - 1)
    expected["mk"][real] = minimised(mf, lambda x: np.append(x, mol.charge - x.sum()), free)
    for kind, charges in expected.items():
        assert result["charges"][kind] == pytest.approx(charges, abs=1e-4), kind
    for charges in result["charges"].values():
        assert sum(charges) == pytest.approx(mol.charge, abs=1e-7)
    assert set(result["spins"]) == ({"mulliken", "lowdin", "hirshfeld"} if mol.spin else set())
    assert all(sum(spins) == pytest.approx(mol.spin) for spins in result["spins"].values())


def test_resp_has_two_stages_and_equal_hydrogens():
    mf, heavy = reference("methanol"), np.array([1, 1, 0, 0, 0, 0])
    first = minimised(mf, lambda x: np.append(x, -x.sum()), np.zeros(5), 0.0005 * heavy)
    oxygen, hydrogen = first[[1, 5]]

    def second(x):
        return np.array([-3 * x[0] - oxygen - hydrogen, oxygen, *[x[0]] * 3, hydrogen])

    found = computed("methanol", "--charges", "RESP").json["charges"]["resp"]
    assert found == pytest.approx(minimised(mf, second, [0.0], 0.001 * heavy), abs=1e-4)


def test_bond_orders():
    """A minimal basis gives N2 and the triplet O2 whole numbers."""
    for atoms, multiplicity, order in (("N 0 0 0; N 0 0 1.1", 1, 3), ("O 0 0 0; O 0 0 1.21", 3, 2)):
        words = "--basis", "sto-3g", "--multiplicity", multiplicity, "--charges", "mulliken"
        (bond,) = run("run", saved(atoms), *words, "--json").json["bond_orders"]
        assert bond == {"atoms": [1, 2], "order": pytest.approx(order, abs=1e-3)}
    assert "O1-O2" in run("run", "in.xyz", *words).out


def read(name, sample=600):
    with Path(name).open() as file:
        cube = ase.io.cube.read_cube(file)
    other = iodata.load_one(name).cube
    assert np.array_equal(other.data, cube["data"])
    places = np.random.default_rng(0).integers(0, other.shape, (sample, 3))
    places[::2] = places[::2] // 3 + np.array(other.shape) // 3  # half of them near the atoms
    volume = np.linalg.det(other.axes)
    return other.origin + places @ other.axes, other.data[tuple(places.T)], other.data, volume


@pytest.mark.parametrize("name", ["methanol", "cation", "core potential"])
def test_cubes(name):
    finished = computed(name, "--cube", "homo-2,lumo+1,density,spin,esp", "--cube-dir", "new/cubes")
    assert finished.status == 0 and "Warning" not in finished.err
    mf = reference(name)
    orbitals, filled = np.reshape(mf.mo_coeff, (-1, mf.mol.nao, mf.mol.nao))[0], mf.mol.nelec[0]
    for file, number in (("homo-2", filled - 3), ("lumo+1", filled + 1)):
        points, values, whole, volume = read(f"new/cubes/{file}.cube")
        assert np.abs(values) == pytest.approx(
            np.abs(mf.mol.eval_gto("GTOval", points) @ orbitals[:, number]), abs=2e-5
        )
        assert (whole**2).sum() * volume == pytest.approx(1, abs=0.01)
    functions, dms = (
        mf.mol.eval_gto("GTOval", points),
        np.reshape(mf.make_rdm1(), (-1, *orbitals.shape)),
    )
    for file, dm in (("density", dms.sum(0)), ("spin", dms[0] - dms[-1])):
        expected = ((functions @ dm) * functions).sum(1)
        assert read(f"new/cubes/{file}.cube")[1] == pytest.approx(expected, rel=1e-4, abs=1e-6)
    assert read("new/cubes/esp.cube")[1] == pytest.approx(potential(mf, points), rel=1e-4, abs=5e-5)
    assert Path("new/cubes/lumo+1-beta.cube").exists() == bool(mf.mol.spin)


def _interpolate():
    from lsfock_gpu.analysis import cubes

    cubes._FEW_TERMS = 0


def test_a_large_molecules_potential_is_interpolated():
    words = "run", saved(METHANOL), "--basis", "def2-svp", "--cube", "esp"
    assert run(*words, prepare=_interpolate).status == 0
    points, values, *_ = read("esp.cube")
    assert values == pytest.approx(potential(reference("methanol"), points), rel=1e-4, abs=3e-4)


def test_natural_transition_orbitals():
    assert computed("methanol", "--excited-states", 2, "--tda", "--cube", "nto:2").status == 0
    mf = reference("methanol")
    orbitals = mf.TDA().run(nstates=4).get_nto(state=2, verbose=0)[1]
    for name, number in (("hole", 0), ("particle", mf.mol.nelec[0])):
        points, values, *_ = read(f"nto2-{name}.cube")
        expected = mf.mol.eval_gto("GTOval", points) @ orbitals[:, number]
        assert np.abs(values) == pytest.approx(np.abs(expected), abs=5e-4)


@given(st.lists(st.floats(-1e30, 1e30) | st.sampled_from([9.999996, 9.999994, -1e-5]), min_size=1))
def test_numbers_read_back(values):
    for value, field in zip(values, _fields(np.array(values)), strict=True):
        assert field[0] == ord(" ") and float(field.tobytes()) == pytest.approx(value, 6e-6, 1e-89)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--charges muliken", "Did you mean mulliken"),
        ("--charges ,", "no kind"),
        ("--cube homo-5", "5 filled"),
        ("--cube lumo+8", "8 empty"),
        ("--cube homo+1", "unknown"),
        ("--cube ../homo", "unknown"),
        ("--cube nto:1", "--excited-states"),
        ("--cube-dir here", "--cube"),
        ("--cube homo --cube-dir /proc/none", "cannot write"),
    ],
)
def test_refusals(options, words):
    finished = run("run", "water:1", *options.split())
    assert finished.refused(words) and "Using the" not in finished.err
