from pathlib import Path

import basis_set_exchange
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from lsfock_gpu.errors import InputError
from lsfock_gpu.molecule.nwchem import read_basis_file
from tests.support.commands import run
from tests.support.molecules import WATER, WATER_XYZ, exact_energy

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
