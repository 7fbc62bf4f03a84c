"""Files as people save them give the clean file's molecule, or a message with file and line."""

import codecs
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from lsfock_gpu.errors import InputError
from lsfock_gpu.molecule.loading import read_geometry
from lsfock_gpu.molecule.text import as_real
from tests.support.commands import run
from tests.support.molecules import exact_energy

ATOMS = [("O", 0.0, 0.0, 0.117), ("H", 0.0, 0.757, -0.469), ("H", 0.0, -0.757, -0.469)]
CLEAN = "; ".join(" ".join(map(str, atom)) for atom in ATOMS)


def lines(form, labels="OHH", shift=0):
    rows = enumerate(zip(labels, ATOMS, strict=True), 1)
    return "".join(
        form.format(n=n, e=e, x=x + shift, y=y + shift, z=z + shift) + "\n"
        for n, (e, (_, x, y, z)) in rows
    )


BODY = lines("{e} {x:.3f} {y:.3f} {z:.3f}")
XYZ = "3\nwater, 104.5° Å\n" + BODY
PDB_ATOM = "ATOM  {n:5d}  {e:<3} HOH A   1    {x:8.3f}{y:8.3f}{z:8.3f}  1.00  0.00"
PDB = lines(PDB_ATOM + "           {e[0]}", ["O", "H1", "H2"])
CIF = "data_w\nloop_\n" + "".join(
    f"_atom_site.{name}\n"
    for name in "group_PDB id type_symbol label_atom_id label_alt_id label_comp_id label_asym_id "  # noqa: SIM905
    "label_seq_id Cartn_x Cartn_y Cartn_z occupancy B_iso_or_equiv auth_seq_id".split()
) + lines("HETATM {n} {e} {e}{n} . HOH A . {x} {y} {z} 1 0 1")  # fmt: skip
MOL = (
    "water\n  program   01012500003D\n\n  3  2  0  0  0  0  0  0  0  0999 V2000\n"
    + lines("{x:10.4f}{y:10.4f}{z:10.4f} {e}   0  0  0  0")
    + "  1  2  1  0\n  1  3  1  0\nM  END\n"
)
V3000 = (
    "\n\n\n  0  0  0     0  0            999 V3000\nM  V30 BEGIN CTAB\nM  V30 COUNTS 3 0 0 0 0\n"
    "M  V30 BEGIN ATOM\n" + lines("M  V30 {n} {e} {x} {y} {z} 0") + "M  V30 END ATOM\nM  END\n"
)
GAUSSIAN = "%chk=w.chk\n#p hf/6-31g\n\ntitle\n\n0 1\n" + BODY + "\n"
BOND, ANGLE = np.hypot(0.757, 0.586), 2 * np.degrees(np.arctan2(0.757, 0.586))

SAME = {
    "bom.xyz": codecs.BOM_UTF8 + XYZ.encode(),
    "utf16.xyz": XYZ.encode("utf-16"),
    "utf16be.xyz": XYZ.encode("utf-16-be"),
    "cp1252.xyz": XYZ.replace("H ", "H\u00a0").encode("cp1252"),
    "cp1251.xyz": ("3\nлёд\n" + BODY).encode("cp1251"),
    "shift-jis.xyz": ("3\n水分子\n" + BODY).encode("shift-jis"),
    "crlf.xyz": XYZ.replace("\n", "\r\n"),
    "cr.xyz": XYZ.replace("\n", "\r"),
    "no-last-newline.xyz": XYZ.strip(),
    "tabs.xyz": XYZ.replace(" ", "\t"),
    "nbsp.xyz": XYZ.replace(" ", "\u00a0"),
    "minus.xyz": XYZ.replace("-", "\u2212"),
    "LOWER.XYZ": XYZ.lower(),
    "numbers.xyz": "3\n\n" + lines("{e} {x} {y} {z}", "811"),
    "labels.xyz": "3\n\n" + lines("{e} {x} {y} {z}", ["O12", "H1", "h2"]),
    "fortran.xyz": XYZ.replace("0.117", "1.17D-01"),
    "mathematica.xyz": XYZ.replace("0.117", "117000.*^-6"),
    "columns.xyz": "3\n\n" + lines("{e} {x} {y} {z} -0.33 0.1 text"),
    "extended.xyz": '3\nProperties=id:I:1:pos:R:3:species:S:1 pbc="F F F"\n'
    + lines("{n} {x} {y} {z} {e}"),
    "no-title.xyz": "3\n" + BODY,
    "no-header.xyz": BODY,
    "qm9.xyz": "3\ngdb 3\t799.5\t437.9\n" + lines("{e}\t{x}\t{y}\t{z}\t-0.5")
    + "1671.4\t3803.6\t3907.7\nO\tO\nInChI=1S/H2O/h1H2\tInChI=1S/H2O/h1H2\n",
    "no-suffix": XYZ,
    "[bold]odd $(name).xyz": XYZ,
    "water.pdb": PDB,
    "no-element.pdb": lines(PDB_ATOM, ["OW", "HW1", "HW2"]),
    "touching.pdb": lines(PDB_ATOM, ["O", "H1", "H2"], shift=-100),
    "water.cif": CIF,
    "water.mol": MOL,
    "water.sdf": MOL + "> <name>\nwater\n\n$$$$\n",
    "v3000.mol": V3000,
    "water.gjf": GAUSSIAN,
    "gaussian.inp": GAUSSIAN,
    "z-matrix.com": f"# hf\n\nt\n\n0,1\nO\nH 1 r\nH 1 r 2 a\n\nr={BOND}\na {ANGLE}\n",
}  # fmt: skip
MOVED = BODY.replace("0.117", "0.3")
REMARKED = {
    "frames.xyz": (XYZ + "3\n\n" + MOVED, "first is used"),
    "models.pdb": (
        f"MODEL        1\n{PDB}ENDMDL\nMODEL        2\n{PDB.replace('0.117', '0.300')}ENDMDL\n",
        "first is used",
    ),
    "alternates.pdb": (
        PDB.replace(" HOH", "AHOH") + PDB.replace(" HOH", "BHOH").replace("0.117", "0.300"),
        "alternate",
    ),
    "several.sdf": ((MOL + "$$$$\n") * 2, "first is used"),
    "lattice.xyz": ('3\nLattice="9 0 0 0 9 0 0 0 9"\n' + BODY, "periodic"),
    "cell.pdb": ("CRYST1   20.000   20.000   20.000  90.00  90.00  90.00 P 1\n" + PDB, "periodic"),
}


def save(name, content):
    Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    return name


@pytest.mark.parametrize("name", [*SAME, *REMARKED])
def test_the_clean_files_energy(name):
    content, remark = REMARKED.get(name) or (SAME[name], "")
    finished = run("run", save(name, content), "--json")
    assert finished.json["energy"] == pytest.approx(exact_energy(CLEAN), abs=1e-8)
    assert remark in finished.err if remark else "Warning" not in finished.err


@pytest.mark.parametrize("label", ["ghost-H", "X-H", "Gh(H)", "@H", "GHOST-h"])
def test_ghost_atoms(label):
    result = run("run", save("a.xyz", f"4\n\n{BODY}{label} 0 0 1.2\n"), "--json").json
    assert result["energy"] == pytest.approx(exact_energy(CLEAN + "; ghost-H 0 0 1.2"), abs=1e-8)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.gjf", GAUSSIAN.replace("0 1\n", "1 2\n")),
        ("a.mol", MOL.replace("M  END", "M  CHG  1   1   1\nM  END")),
        ("a.xyz", "3\ncharge=1 multiplicity=2\n" + BODY),
    ],
)
def test_charge_and_multiplicity_come_from_the_file_unless_given(name, content):
    result = run("run", save(name, content), "--json").json
    assert result["energy"] == pytest.approx(exact_energy(CLEAN, charge=1, spin=1), abs=1e-8)
    assert run("run", name, "--charge", 0, "--json").json["multiplicity"] == 1


def test_warnings_of_likely_mistakes():
    bohr = "".join(f"{e} {' '.join(str(x / 0.52917721092) for x in xyz)}\n" for e, *xyz in ATOMS)
    assert "--unit bohr" in read_geometry(save("a.xyz", bohr)).warnings[0]
    assert "--unit angstrom" in read_geometry(save("b.xyz", XYZ), "bohr").warnings[0]
    finished = run("run", "a.xyz", "--unit", "bohr", "--json")
    assert finished.json["energy"] == pytest.approx(exact_energy(CLEAN), abs=1e-8)
    protein = read_geometry(save("a.pdb", lines(PDB_ATOM, ["N", "CA", "C"]).replace("HOH", "GLY")))
    assert [atom.element for atom in protein.atoms] == ["N", "C", "C"]
    assert "no hydrogens" in protein.warnings[0]


CODE = "open('evaluated','w')"
BAD = {
    "few.xyz": ("4\n\n" + BODY, "line 1", "4 atoms"),
    "many.xyz": ("2\n\n" + BODY, "line 1", "2 atoms"),
    "element.xyz": (XYZ.replace("O 0", "Qq 0"), "line 3", "'Qq'"),
    "nan.xyz": (XYZ.replace("0.117", "nan"), "line 3", "finite"),
    "overflow.xyz": (XYZ.replace("0.117", "1e999"), "line 3", "finite"),
    "sum.xyz": (XYZ.replace("0.117", "0.1+0.017"), "line 3", "finite"),
    "code.xyz": (XYZ.replace("0.117", CODE), "line 3"),
    "cut.xyz": (XYZ[:-8], "line 5", "three coordinates"),
    "cut-no-header.xyz": (BODY[:-15], "line 3", "three coordinates"),
    "twice.xyz": ("4\n\n" + BODY + "H 0 0.757 -0.469\n", "line 6", "line 4", "on top"),
    "empty.xyz": ("", "empty"),
    "binary.xyz": (bytes(range(256)) * 9, "not a text file"),
    "huge-count.xyz": ("999999999\n\n" + BODY, "line 1", "100,000"),
    "nan.pdb": (PDB.replace("0.117", "  nan"), "line 1", "finite"),
    "element.pdb": (PDB.replace("           O", "          QQ"), "line 1", "'QQ'"),
    "unknown.cif": (CIF.replace("0.117", "?"), "line 17", "finite"),
    "few.mol": (MOL.replace("  3  2", "  4  2"), "line 4", "4 atoms"),
    "code.gjf": (GAUSSIAN.replace("0.117", "exit()"), "line 7", "finite"),
    "no-charge.gjf": (GAUSSIAN.replace("0 1\n", ""), "line 6", "charge"),
}


@pytest.mark.parametrize("name", BAD)
def test_refusals_name_file_line_and_cause(name):
    content, *words = BAD[name]
    assert run("run", save(name, content)).refused(name, *words)
    assert not Path("evaluated").exists()


def test_limits_on_size():
    with open("large.xyz", "wb") as file:
        file.truncate(1 << 36)
    assert run("run", "large.xyz").refused("64 MiB")
    assert run("run", "ala:99999999").refused("100,000")
    assert run("run", save("a.xyz", "H 0 0 0\n" * 200_000)).refused("100,000")


@given(
    st.floats(allow_nan=False, allow_infinity=False), st.sampled_from(["e", "E", "D", "d", "*^"])
)
def test_any_finite_number_reads_back(number, mark):
    assert as_real(f"{number:.17e}".replace("e", mark)) == number


@settings(max_examples=1500, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.sampled_from([name for name, text in SAME.items() if isinstance(text, str)]),
    st.lists(
        st.tuples(st.integers(0, 999), st.text("019 \n-.,=(eHX#$\u00b2\u0663\0", max_size=3)),
        max_size=4,
    ),
)
def test_a_mangled_file_is_read_or_refused(name, edits):
    pieces = re.split(r"(\s+)", SAME[name])
    for at, text in edits:
        pieces[at % len(pieces)] = text
    try:
        geometry = read_geometry(save(name, "".join(pieces)))
    except InputError as error:
        assert name in str(error)
    else:
        assert np.isfinite([atom.position for atom in geometry.atoms]).all() and geometry.atoms


@pytest.mark.parametrize(
    ("name", "atoms"),
    [
        ("ala:10", 112),
        ("ala-strand:8", 92),
        ("li-chain:5", 5),
        ("li-sheet:4x3", 12),
        ("water:47", 141),
    ],
)
def test_built_in_systems(name, atoms):
    geometry = read_geometry(name)
    assert (len(geometry.atoms), geometry.warnings) == (atoms, [])
