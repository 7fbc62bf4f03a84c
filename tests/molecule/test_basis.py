from pathlib import Path

import basis_set_exchange
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from lsfock_gpu.errors import InputError
from lsfock_gpu.molecule.loading import Specification, load_molecule
from lsfock_gpu.molecule.nwchem import read_basis_file
from lsfock_gpu.runtime.reporting import Reporter
from tests.support.commands import run
from tests.support.molecules import WATER, WATER_XYZ, exact_energy, make

HI = "H 0 0 0; I 0 0 1.61"
TEXT = basis_set_exchange.get_basis("def2-svp", ["H", "I"], fmt="nwchem", header=False)


@pytest.fixture(autouse=True)
def files(scratch):
    Path("water.xyz").write_text(WATER_XYZ)
    Path("hi.xyz").write_text(HI.replace("; ", "\n"))


@pytest.mark.parametrize(
    ("typed", "name"),
    [
        ("6-31G(d,p)", "6-31g**"),
        ("6-31g**", "6-31g**"),
        ("6-31+G(d)", "6-31+g*"),
        ("CC-PVDZ", "cc-pvdz"),
        ("def2svp", "def2-svp"),
        ("pcseg-0", "pcseg-0"),
        ("6-21G", "6-21g"),
    ],
)
def test_names_as_people_type_them(typed, name):
    result = run("run", "water.xyz", "--basis", typed, "--json").json
    assert result["energy"] == pytest.approx(exact_energy(WATER, name), abs=1e-8)


@pytest.mark.parametrize(
    ("options", "basis"),
    [
        (["--basis", "def2-svp"], "def2-svp"),
        (["--basis", "lanl2dz"], "lanl2dz"),
        (["--basis", "own.nw"], "def2-svp"),
        (["--basis", "def2-svp", "--ecp", "own.nw"], "def2-svp"),
    ],
)
def test_core_potentials_are_used_and_announced(options, basis):
    Path("own.nw").write_text(TEXT)
    finished = run("run", "hi.xyz", *options, "--json")
    assert finished.json["energy"] == pytest.approx(exact_energy(HI, basis, ecp=basis), abs=2e-7)
    assert "Core potential" in finished.err


def test_no_core_potential_where_one_is_needed_is_warned_of():
    assert (
        "no core functions for I"
        in run("estimate", "hi.xyz", "--basis", "def2-svp", "--ecp", "none").err
    )


@pytest.mark.parametrize("option", ["--basis", "--ecp"])
@pytest.mark.parametrize("entry", ["nan", "1/3", "open('evaluated','w')", "1e400"])
@pytest.mark.parametrize("line", [4, -3])
def test_entries_are_never_evaluated(option, entry, line):
    rows = TEXT.splitlines()
    rows[line] = " ".join([*rows[line].split()[:-1], entry])
    Path("own.nw").write_text("\n".join(rows))
    finished = run("run", "hi.xyz", "--basis", "def2-svp", option, "own.nw")
    assert finished.refused(f"own.nw, line {line % len(rows) + 1}", "finite")
    assert not Path("evaluated").exists()


def test_refusals():
    assert run("run", "water.xyz", "--basis", "cc-pvdx").refused("Did you mean cc-pV")
    assert run("run", "water.xyz", "--basis", "H S\n1.0 exit()").refused("neither")
    assert run("run", "hi.xyz", "--basis", "6-31g").refused("no functions for I")
    assert run("run", "hi.xyz", "--basis", "def2-svp", "--ecp", "nonesuch").refused(
        "core potential"
    )


@settings(max_examples=300, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.integers(0, 999), st.integers(0, 9), st.text("01 \n-.SPHIul#", max_size=4))
def test_a_mangled_file_is_read_or_refused(row, column, text):
    rows = [line.split() or [""] for line in TEXT.splitlines()]
    words = rows[row % len(rows)]
    words[column % len(words)] = text
    Path("own.nw").write_text("\n".join(map(" ".join, rows)))
    try:
        basis = read_basis_file(Path("own.nw")).basis
    except InputError as error:
        assert "own.nw, line" in str(error)
    else:
        assert all(row[0] > 0 for shells in basis.values() for x in shells for row in x[1:])


def functions(basis, atoms="water.xyz", **options):
    return load_molecule(Specification(atoms, basis, **options), Reporter()).nao


@pytest.mark.parametrize(
    ("options", "energy", "said"),
    [
        ("w.xyz --basis ma-def2-svp", -75.971086, ""),
        ("w.xyz --basis Def2SVPP", -75.938264, ""),
        ("i.xyz --basis aug-cc-pvdz-pp --charge -1", -294.741825, "Core potential"),
        ("hbr.xyz --basis cc-pvdz-dk", -2553.219390, "Warning: the basis cc-pvdz-dk is made for"),
        ("hbr.xyz --basis cc-pvdz-dk --x2c", -2604.917087, ""),
        ("hi.xyz --basis def2-svp --ecp lanl2dz", -11.641985, "Warning: the basis of I was not"),
        ("hi.xyz --basis def2-svp --ecp I:def2-tzvp", -297.231526, ""),
        ("he.xyz --basis cartesian.nw", -2.777680, "Cartesian"),
        ("h.xyz --multiplicity 2 --basis h.gbs", -0.095769, ""),
        ("h.xyz --multiplicity 2 --basis associated.nw", -0.095769, ""),
    ],
)
def test_the_basis_that_was_meant(options, energy, said):
    for name, text in {
        "w.xyz": "O 0 0 0.117\nH 0 0.757 -0.469\nH 0 -0.757 -0.469",
        "hbr.xyz": "Br 0 0 0\nH 0 0 1.41",
        **{f"{x.lower()}.xyz": f"{x} 0 0 0" for x in ("H", "He", "I")},
        "cartesian.nw": 'BASIS "ao basis" CARTESIAN\n'
        "He S\n6.4 0.16\n1.2 0.9\nHe S\n0.3 1\nHe D\n1 1\nEND",
        "h.gbs": "! one function\nH 0\nS 1 1.00\n 1.0 1.0\n****",
        "associated.nw": 'basis "H_demo" SPHERICAL\nH S\n1 1\nend\nASSOCIATED_ECP "def2-ecp"',
    }.items():
        Path(name).write_text(text)
    finished = run("run", *options.split(), "--json")
    assert finished.json["energy"] == pytest.approx(energy, abs=1e-6) and said in finished.err
    assert ("Warning" in finished.err) == ("Warning" in said)


def test_a_basis_for_each_element():
    result = run("run", "hi.xyz", "--basis", "i:lanl2dz, 6-31G(d,p)", "--json").json
    mol = make(HI, {"I": "lanl2dz", "H": "6-31g**"}, ecp={"I": "lanl2dz"})
    assert result["energy"] == pytest.approx(mol.RHF().kernel(), abs=1e-7)
    for text in ("I:lanl2dz", "Xx:sto-3g,3-21g", "I:3-21g,I:sto-3g,3-21g", "I:,3-21g"):
        with pytest.raises(InputError, match="--basis"):
            functions(text, "hi.xyz")


@pytest.mark.parametrize("kind", ["gaussian94", "library"])
def test_files_with_core_potentials(kind):
    text = basis_set_exchange.get_basis("def2-svp", ["H", "I"], fmt="gaussian94")
    if kind == "library":
        text = TEXT[: TEXT.index("\nECP")] + '\nASSOCIATED_ECP "def2-ecp"\n'
    Path("own").write_text(text)
    finished = run("run", "hi.xyz", "--basis", "own", "--json")
    assert finished.json["energy"] == pytest.approx(-297.231526, abs=1e-6)
    Path("own").write_text("H 0\nS 1 1.00\n exit() 1.0\n****")
    assert run("run", "hi.xyz", "--basis", "own").refused("Gaussian94")


def test_sets_that_a_library_has_under_another_name():
    Path("la.xyz").write_text("Gd 0 0 0")
    Path("hcl.xyz").write_text("H 0 0 0\nCl 0 0 1.3")
    assert functions("vDZP") == functions("Grimme vDZP") and functions("jun-cc-pVDZ") == 28
    assert load_molecule(Specification("la.xyz", "def2-svp"), Reporter()).nelectron == 36
    with pytest.raises(InputError, match="no functions for Cl"):
        functions("jun-cc-pvdz", "hcl.xyz")


@pytest.mark.parametrize("name", ["SDD", "TZVP", "SVP", "6-31G(d')", "3-21+G*", "cc-pv7z-x"])
def test_no_other_set_is_suggested(name):
    with pytest.raises(InputError, match="neither") as refusal:
        functions(name)
    assert "Did you mean" not in str(refusal.value)
