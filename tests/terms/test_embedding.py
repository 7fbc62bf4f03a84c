"""Point charges: their files, and their energies and derivatives against PySCF's `qmmm`."""

from pathlib import Path

import numpy as np
import pytest
from ase import Atoms, units
from ase.calculators.qmmm import EIQMMM, Embedding, LJInteractions
from ase.calculators.tip3p import TIP3P, epsilon0, sigma0
from hypothesis import given
from hypothesis import strategies as st
from pyscf import qmmm, tdscf
from pyscf.data import nist

from lsfock_gpu import apply
from lsfock_gpu.analysis.record import read_record
from lsfock_gpu.ase import Lsfock
from lsfock_gpu.errors import InputError
from lsfock_gpu.molecule.point_charges import read_point_charges
from tests.cli.test_nothing_ignored import WATER as ROWS
from tests.cli.test_nothing_ignored import gaussian, loaded, orca, written
from tests.cli.test_optimize import saved
from tests.support.commands import run
from tests.support.molecules import WATER, make

TWO = np.array([[0.4, 3.0, 0.5, -1.0], [-0.25, -2.0, 10.0, 0.0]])
PLAIN = "0.4 3 0.5 -1\n-0.25 -2 10 0\n"
PQR = (
    "REMARK 1\nATOM      1  N   MET A   1       3.000   0.500  -1.000  0.4000 1.8240\n"
    "TER\nHETATM12345  O   HOH     2      -2.000  10.000   0.000 -0.2500 1.6612 O\nEND\n"
)


def rows_of(charges):
    return np.column_stack([charges.values, charges.positions * nist.BOHR])


def kept(rows, name="around.pc"):
    np.savetxt(name, rows, header=str(len(rows)), comments="")
    return name


def scattered(count, far=25.0):
    rng = np.random.default_rng(0)
    directions = rng.normal(size=(count, 3))
    directions /= np.linalg.norm(directions, axis=1)[:, None]
    return np.column_stack(
        [rng.normal(0, 0.2, count), directions * rng.uniform(3, far, (count, 1))]
    )


def among(mf, rows, **more):
    return qmmm.mm_charge(mf, rows[:, 1:], rows[:, 0], unit="angstrom", **more).set(conv_tol=1e-11)


def charge_gradient(mf):
    gradients, dm = mf.Gradients(), np.reshape(mf.make_rdm1(), (-1, mf.mol.nao, mf.mol.nao))
    return gradients.grad_hcore_mm(dm.sum(0)) + gradients.grad_nuc_mm()


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.pc", f"2\n{PLAIN}"),
        ("a.txt", PLAIN.replace("\n", "\r\n")),
        ("a.csv", "# q, x, y, z\n4d-1,3,0.5,\u22121\n\n-0.25,-2,1E1,0 # last\n"),
        ("a.pqr", PQR),
    ],
)
def test_files(name, text):
    assert rows_of(read_point_charges(Path(written(name, text)))) == pytest.approx(TWO)


def test_pqr_columns_that_run_together():
    line = "ATOM      1  N   MET A   1    -103.000-200.5001001.250  0.4000 1.8240\n"
    found = rows_of(read_point_charges(Path(written("a.pqr", line))))
    assert found[0] == pytest.approx([0.4, -103, -200.5, 1001.25])


@given(st.lists(st.tuples(*[st.floats(-999, 999)] * 4), min_size=1, max_size=9), st.booleans())
def test_any_rows_come_back(rows, has_count):
    text = f"{len(rows)}\n" * has_count + "".join(" ".join(map(repr, x)) + "\n" for x in rows)
    assert np.allclose(
        rows_of(read_point_charges(Path(written("a.pc", text)))), rows, 1e-14, 1e-300
    )


@given(st.text("0123456789.-+edn af#,\n", max_size=40))
def test_any_text_is_read_or_refused(text):
    try:
        found = read_point_charges(Path(written("a.pc", text)))
    except InputError as error:
        assert "a.pc" in str(error)
    else:
        assert found is None or np.isfinite(rows_of(found)).all()


@pytest.mark.parametrize(
    ("name", "text", "scale"),
    [
        ("a.inp", orca(ROWS, '%pointcharges "two.pc"'), 1),
        ("a.inp", orca(ROWS + "Q 0.4 3 0.5 -1\nQ -0.25 -2 10 0\n", "! bohrs"), nist.BOHR),
        ("a.gjf", gaussian(ROWS, "hf Charge", "3 0.5 -1 0.4\n-2 10 0 -0.25\n"), 1),
        ("a.gjf", gaussian(ROWS, "charge=bohrs", "1 2 3 F\n\n3 .5 -1 .4\n-2 10 0 -.25"), nist.BOHR),
    ],
)
def test_the_charges_of_other_programs_inputs(name, text, scale):
    written("two.pc", f"2\n{PLAIN}")
    mol = loaded(name, text)
    assert mol.natm == 3
    assert rows_of(mol.point_charges) == pytest.approx(TWO * [1, scale, scale, scale])


@pytest.mark.parametrize(
    ("name", "text", "more", "words"),
    [
        ("a.pc", f"3\n{PLAIN}", "", ["line 1", "count is 3"]),
        ("a.pc", f"999999999999\n{PLAIN}", "", ["count is 999,999,999,999"]),
        ("a.pc", "0.4 3 0\n", "", ["line 1", "q x y z"]),
        ("a.pc", PLAIN + "O 1 2 3\n", "", ["line 3", "charge 'O'"]),
        ("a.pc", PLAIN + "nan 1 2 3\n", "", ["line 3", "out of range"]),
        ("a.pc", PLAIN + "0.3 0 0.7572 -0.4692\n", "", ["charge 3 sits on atom 2"]),
        ("a.pdb", PQR, "", ["PDB", "PQR"]),
        ("a.pc", PLAIN, "--solvent water", ["--solvent", "point charges"]),
    ],
)
def test_bad_charges(name, text, more, words):
    flags = "--point-charges", written(name, text), *more.split()
    assert run("run", saved(WATER), *flags).refused(*words)


def test_charges_that_cannot_be_placed():
    z_matrix = "O\nH 1 0.96\nH 1 0.96 2 104\n"
    assert run("run", written("a.gjf", gaussian(z_matrix, "charge", "3 0 0 1"))).refused(
        "Cartesian"
    )
    assert run("run", written("a.gjf", gaussian(ROWS, "charge"))).refused("x y z q")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("atoms", "basis", "settings"),
    [
        ("O 0 0 0; H 0.1 0 0.97", "aug-cc-pvdz", {"charge": -1}),
        ("N 0 0 0.1; H 0.8 0.1 -0.5; H -0.8 0 -0.5", "def2-svp", {"spin": 1}),
        ("I 0 0 0; H 0.1 0 1.6", "def2-svp", {"ecp": "def2-svp"}),
        ("F 0.1 0 0", "def2-svp", {"charge": -1}),
    ],
)
def test_near_and_distant_charges(atoms, basis, settings, tmp_path):
    mol, rows = make(atoms, basis, **settings), scattered(2500)
    theirs, words = among(mol.HF(), rows).run(), ("--basis", basis, "--charge", mol.charge)
    words += "--multiplicity", mol.spin + 1, "--point-charges", kept(rows[:9], "a.pc")
    words += "--point-charges", kept(rows[9:]), "--frequencies", "--hessian", "h.json"
    found = run("run", saved(atoms), *words, "--output", "a.chk", "--json").json
    assert found["energy"] == pytest.approx(theirs.e_tot, abs=2e-8)
    assert np.abs(found["gradient"] - theirs.Gradients().kernel()).max() < 1e-6
    assert np.abs(found["point_charge_gradient"] - charge_gradient(theirs)).max() < 1e-7
    assert len(found["frequencies"]) == 3 * mol.natm
    again = run("thermo", "h.json", "--json").json
    assert again["thermochemistry"] == pytest.approx(found["thermochemistry"])
    move, slopes = np.random.default_rng(0).normal(size=(mol.natm, 3)) * 1e-3, []
    for sign in (1, -1):
        moved = mol.set_geom_(mol.atom_coords() + sign * move, unit="bohr", inplace=False)
        slopes.append(among(moved.HF(), rows).run(conv_tol_grad=1e-8).Gradients().kernel())
    predicted = np.tensordot(read_record(tmp_path / "h.json").hessian, move)
    assert np.abs(predicted - (slopes[0] - slopes[1]) / 2).max() < 2e-8


@pytest.mark.slow
def test_excited_states_and_the_report():
    words = saved(WATER), "--point-charges", kept(rows := scattered(30, 6)), "--excited-states", 3
    expected = tdscf.TDHF(among(make().RHF(), rows).run()).run(nstates=3).e
    found = run("run", *words, "--json").json["excited_states"]
    assert [x["energy"] for x in found] == pytest.approx(expected, abs=2e-6)
    text = run("run", *words[:3], "--gradient").out
    assert all(x in text for x in ("among 30 charges", "kcal/mol", "the 10 largest"))
    assert run("estimate", *words, "--json").json["seconds"]["solvent"] > 0


@pytest.mark.slow
def test_a_search_turns_the_molecule_into_the_field():
    """Two distant charges make an even field along x. The oxygen is held, or it would drift."""
    rows = np.array([[30.0, 20, 0, 0], [-30.0, -20, 0, 0]])
    words = "--point-charges", kept(rows), "--constrain", "atoms 1", "--frequencies", "--json"
    found = run("optimize", saved(WATER), *words).json
    assert found["optimized"] and len(found["frequencies"]) == 9
    assert found["dipole"][0] < -0.999 * np.linalg.norm(found["dipole"])


@pytest.mark.slow
def test_a_search_stops_when_an_atom_falls_onto_a_charge():
    start = saved("F 0.3 0.2 0.1; H 0.9 0.8 0.6")
    found = run("optimize", start, "--point-charges", kept(np.array([[-1.0, 2, 2, 2]])))
    assert found.status == 3
    assert "falling onto point charge 1" in found.err


@pytest.mark.parametrize("radii", [None, 0.8])
def test_pyscfs_qmmm(radii):
    rows = scattered(1500)
    more = {"radii": np.full(len(rows), radii)} if radii else {}
    theirs, ours = (x(among(make().RHF(), rows, **more)).run() for x in (lambda mf: mf, apply))
    assert ours.e_tot == pytest.approx(theirs.e_tot, abs=2e-8)
    assert np.abs(ours.Gradients().kernel() - theirs.Gradients().kernel()).max() < 1e-6
    assert np.abs(charge_gradient(ours) - charge_gradient(theirs)).max() < 1e-7


def test_ase_with_a_keyword_and_in_its_qmmm():
    water = Atoms("OH2", make().atom_coords("angstrom"))
    theirs, water.calc = among(make().RHF(), TWO).run(), Lsfock(point_charges=TWO)
    assert water.get_potential_energy() / units.Hartree == pytest.approx(theirs.e_tot, abs=1e-7)
    forces = water.calc.get_property("point_charge_forces", water) * units.Bohr / units.Hartree
    assert np.abs(forces + charge_gradient(theirs)).max() < 1e-6

    pair = water + water
    pair.positions[3:] += 0.4, 0.3, 2.9
    between = LJInteractions({("O", "O"): (epsilon0, sigma0)})
    pair.calc = EIQMMM([0, 1, 2], Lsfock(), TIP3P(), between, embedding=Embedding())
    force, energies = pair.get_forces()[4, 2], []
    for step in (2e-3, -4e-3):
        pair.positions[4, 2] += step
        energies.append(pair.get_potential_energy())
    assert force == pytest.approx((energies[1] - energies[0]) / 4e-3, abs=1e-4)
    assert abs(force) > 0.01
