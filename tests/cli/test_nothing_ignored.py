"""Whatever an input or an option gives is honoured, or refused by name."""

import shlex
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.constraints import FixAtoms

from lsfock_gpu import __version__
from lsfock_gpu.molecule.loading import Specification, load_molecule
from lsfock_gpu.runtime.reporting import Reporter
from tests.cli.test_optimize import saved
from tests.cli.test_reactions import PEROXIDE, as_atoms
from tests.support.commands import run

WATER = "O 0 0 0.117\nH 0 0.757 -0.469\nH 0 -0.757 -0.469\n"
HEAVY = "O 0 0 0.1079\n{0} 0 0.7851 -0.4262{1}\n{0} 0 -0.7851 -0.4262{1}\n"
MOL_ATOMS = "".join(
    f"{0:10.4f}{y:10.4f}{z:10.4f} {x}  {{{n}}}  0\n"
    for x, y, z, n in (("O", 0, 0.1079, 0), ("H", 0.7851, -0.4262, 1), ("H", -0.7851, -0.4262, 1))
).replace("  {", "  {")
MOL = (
    "\n\n\n  3  2  0  0  0  0  0  0  0  0999 V2000\n"
    + MOL_ATOMS
    + "  1  2  1\n  1  3  1\n{2}M  END\n"
)


def gaussian(atoms, route="hf/6-31g", after=""):
    return f"# {route}\n\ntitle\n\n0 1\n{atoms}\n{after}\n"


def orca(atoms, head="! hf 6-31g"):
    return f"{head}\n* xyz 0 1\n{atoms}*\n"


def written(name, text):
    Path(name).write_text(text)
    return name


def loaded(name, text):
    return load_molecule(Specification(written(name, text)), Reporter())


@pytest.mark.parametrize(
    ("name", "text", "mass"),
    [
        ("a.xyz", HEAVY.format("D", ""), "2"),
        ("a.xyz", HEAVY.format("T", ""), "3"),
        ("a.xyz", HEAVY.format("2H", ""), "2"),
        ("a.gjf", gaussian(HEAVY.format("H(Iso=2)", "")), "2"),
        ("a.gjf", gaussian(HEAVY.format("H(Fragment=1,iso=2.0141)", "")), "2.0141"),
        ("a.inp", orca(HEAVY.format("H", " M = 2.014")), "2.014"),
        ("a.in", "molecule {\n" + HEAVY.format("H@2.014", "") + "}\n", "2.014"),
        ("a.nw", "geometry\n" + HEAVY.format("H", " mass 2.014") + "end\n", "2.014"),
        ("a.mol", MOL.format(" 0", " 1", ""), "2"),
        ("a.mol", MOL.format(" 0", " 0", "M  ISO  2   2   2   3   2\n"), "2"),
    ],
)
def test_every_formats_isotopes(name, text, mass):
    mol = loaded(name, text)
    assert mol.isotopes == f"2:{mass},3:{mass}" and mol.elements == ["O", "H", "H"]
    assert mol.atom_coords("angstrom")[1] == pytest.approx([0, 0.7851, -0.4262])


def test_a_pdb_files_deuterium_and_ases_masses_and_fixed_atoms():
    atoms = Atoms("OH2", [x.split()[1:] for x in WATER.splitlines()], masses=[15.995, 2.014, 1.008])
    atoms.set_constraint(FixAtoms([0, 2]))
    ase.io.write("a.xyz", atoms)
    mol = load_molecule(Specification("a.xyz"), Reporter())
    assert mol.isotopes == "1:15.995000,2:2.014000,3:1.008000" and mol.constraints == ["atoms 1,3"]
    rows = (
        f"HETATM{n:5}  {x:<3} DOD A   1    {0:8.3f}{y:8.3f}{z:8.3f}  1.00  0.00{x[0]:>12}\n"
        for n, (x, y, z) in enumerate([("O", 0, 0.1), ("D1", 0.8, -0.4), ("D2", -0.8, -0.4)], 1)
    )
    assert loaded("a.pdb", "".join(rows)).isotopes == "2:2,3:2"


def test_heavy_waters_frequencies_survive_a_hessian_file_and_our_own_output():
    name, expected = written("a.xyz", HEAVY.format("D", "")), [1276.03, 2865.03, 3047.14]
    found = run("run", name, "--frequencies", "--hessian", "h.json", "--json").json
    for result in (found, run("thermo", "h.json", "--json").json):
        assert result["frequencies"] == pytest.approx(expected, abs=0.05)
    light = run("thermo", "h.json", "--isotopes", "2:1", "--isotopes", "3:1", "--json").json
    assert light["frequencies"][-1] > 4100
    run("optimize", name, "--output", "out.xyz")
    assert load_molecule(Specification("out.xyz"), Reporter()).isotopes == "2:2,3:2"


FROZEN = WATER.replace("O ", "O 0 ").replace("H ", "H -1 ")


@pytest.mark.parametrize(
    ("name", "text", "constraints"),
    [
        ("a.gjf", gaussian(FROZEN), ["atoms 2,3"]),
        (
            "a.gjf",
            gaussian(WATER, "opt=modredundant", "A 2 1 3 F\nB 1 2 1.1 F\n3 F\nB 1 3 A"),
            ["angle 2 1 3", "distance 1 2 = 1.1", "atoms 3"],
        ),
        (
            "a.inp",
            orca(WATER, "%geom Constraints\n{A 1 0 2 100.0 C} {C 0:1 C}\n{B 0 1 C}\nend\nend"),
            ["angle 2 1 3 = 100.0", "atoms 1-2", "distance 1 2"],
        ),
        ("a.inp", orca(WATER.replace("0 0 0.117", "0$ 0$ 0.117$")), ["atoms 1"]),
        ("coord", "$coord\n0 0 0.2 o f\n0 1.4 -0.9 h\n0 -1.4 -0.9 h\n$end\n", ["atoms 1"]),
    ],
)
def test_every_formats_constraints(name, text, constraints):
    assert loaded(name, text).constraints == constraints


def test_an_inputs_constraints_hold():
    text = gaussian(WATER, "opt=modredundant", "A 2 1 3 F")
    found = run("optimize", written("a.gjf", text), "--json").json
    assert as_atoms(found["geometry"]).get_angle(1, 0, 2) == pytest.approx(104.512, abs=0.02)
    found = run("optimize", written("b.gjf", gaussian(FROZEN)), "--json").json
    assert found["geometry"][1][1:] == pytest.approx([0, 0.757, -0.469], abs=1e-5)


@pytest.mark.parametrize(
    ("name", "text", "command", "words"),
    [
        ("a.inp", orca(WATER, "%method DoEQ true end"), "run", "with each other"),
        ("a.inp", orca(WATER.replace("0.117", "0.117 Z = 7.5")), "run", "nuclear charge"),
        ("a.gjf", gaussian(WATER, "hf/6-31g Charge=Check"), "run", "checkpoint"),
        ("a.gjf", gaussian(WATER, "hf/6-31g field=x+10"), "run", "electric field"),
        ("a.gjf", gaussian(WATER, "oniom(hf/6-31g:uff)"), "run", "ONIOM"),
        ("a.gjf", gaussian(WATER.replace("469\n", "469 L\n")), "run", "ONIOM"),
        ("a.gjf", gaussian(FROZEN.replace("-1 ", "-2 ")), "run", "rigid fragments"),
        (
            "a.in",
            f"$molecule\n0 1\n{WATER}$end\n$external_charges\n3 0 0 1\n$end\n",
            "run",
            "point charges",
        ),
        ("a.nw", f"geometry\n{WATER}bq 3 0 0 charge 0.4\nend\n", "run", "point charges"),
        ("a.gjf", gaussian(WATER, "opt=modredundant", "B 1 2 S 5 0.1"), "optimize", "a scan"),
        ("a.gjf", gaussian(WATER, "opt=modredundant", "A * 1 * F"), "optimize", "constraints"),
        (
            "a.in",
            f"$molecule\n0 1\n{WATER}$end\n$opt\nFIXED\n1 XYZ\nENDFIXED\n$end\n",
            "optimize",
            "constraints",
        ),
        ("a.gjf", gaussian(WATER, "freq=readisotopes"), "run --frequencies", "isotopes"),
    ],
)
def test_what_is_not_computed_is_refused_by_name(name, text, command, words):
    command, *more = command.split()
    assert run(command, written(name, text), *more).refused(words, "line")
    if more or command == "optimize":  # it has no bearing on an energy
        assert loaded(name, text).natm == 3


@pytest.mark.parametrize(
    ("name", "text", "line"),
    [
        (
            "a.gjf",
            gaussian(WATER, "B3LYP/6-31G* opt freq scf=tight em=gd3bj scrf(smd,solvent=ethanol)"),
            "optimize a.gjf --method b3lyp-d3bj --basis '6-31g*' --cartesian "
            "--solvent ethanol --solvent-model smd --frequencies",
        ),
        (
            "a.inp",
            orca(WATER, "! B3LYP D3 def2-SVP def2/J TightSCF OptTS"),
            "optimize a.inp --method b3lyp5-d3bj --basis def2-svp --transition-state",
        ),
        (
            "a.in",
            f"molecule {{\n{WATER}}}\nset basis cc-pvdz\ngradient('scf')\n",
            "run a.in --method hf --basis cc-pvdz --gradient",
        ),
        (
            "a.in",
            f"$molecule\n0 1\n{WATER}$end\n$rem\nmethod wb97x-d\n"
            "basis sto-3g\ncis_n_roots 2\n$end\n",
            "run a.in --method wb97x-d --basis sto-3g --excited-states 2",
        ),
        (
            "a.nw",
            f"geometry\n{WATER}end\nbasis\n* library 3-21g\nend\n"
            "dft\nxc pbe0\nend\ntask dft freq\n",
            "run a.nw --method pbe0 --basis 3-21g --frequencies",
        ),
    ],
)
def test_the_note_gives_the_command_that_an_input_asks_for(name, text, line):
    assert f"lsfock-gpu {line}\n" in run("run", written(name, text)).err
    assert (
        run("estimate", *[x for x in shlex.split(line)[1:] if x != "--transition-state"]).status
        == 0
    )


def test_options_that_are_given_twice():
    twice = "--cube homo --cube lumo --charges mulliken --charges lowdin"
    twice += " --output a.chk --output a.molden"
    found = run(
        "run", "water:1", *twice.split(), "--basis", "3-21g", "--basis", "sto-3g", "--json"
    ).json
    assert all(Path(x).exists() for x in ("homo.cube", "lumo.cube", "a.chk", "a.molden"))
    assert [*found["charges"]] == ["mulliken", "lowdin"] and found["basis"] == "sto-3g"
    assert found["warnings"] == ["--basis is given twice: sto-3g counts, and not 3-21g."]
    scans = "--scan", "distance 1 2 = 1:2:2", "--scan", "distance 1 3 = 1:2:2"
    assert run("optimize", "water:1", *scans).refused("--scan is given twice")


def test_the_json_has_every_warning_and_what_repeats_the_run():
    name = saved("H 0 0 0; H 0 0 2.0")
    words = "run", name, "--method", "b3lyp/sto-3g", "--grid", "50,194", "--stability", "check"
    finished = run(*words, "--frequencies", "--json")
    found, said = (
        finished.json,
        [x[9:] for x in finished.err.splitlines() if x.startswith("Warning: ")],
    )
    assert found["warnings"] == said and len(said) >= 2
    assert (found["version"], found["name"], found["grid"]) == (__version__, name, "50,194")
    assert (found["basis"], found["geometry"][1]) == ("sto-3g", ["H", 0, 0, pytest.approx(2.0)])
    assert found["stable"] and found["unrestricted_is_lower"] and "UNRESTRICTED" in run(*words).out
    plain = run("run", "water:1", "--json").json
    assert plain["unrestricted_is_lower"] is plain["grid"] is None and plain["warnings"] == []
    assert run(*words, "--basis", "3-21g").refused("Give the basis once")


def test_forces_beside_excited_states_say_whose_they_are():
    finished = run("run", "water:1", "--gradient", "--excited-states", 1)
    assert "ground state" in finished.err and "Gradient of the ground state" in finished.out


def test_no_reader_mistakes_the_units_of_our_output():
    first = run("optimize", "water:1", "--output", "out.xyz", "--json").json
    atoms = ase.io.read("out.xyz")
    assert atoms.calc is None and atoms.info["energy_hartree"] == pytest.approx(first["energy"])
    again = run("run", "out.xyz", "--unit", "bohr", "--json").json
    assert again["energy"] == pytest.approx(first["energy"], abs=1e-8)


def test_scan_has_enough_radial_points_past_neon():
    words = "--method", "scan", "--basis", "def2-svp", "--json"
    found = run("run", saved("H 0 0 0; Cl 0 0 1.28"), *words).json
    assert found["energy"] == pytest.approx(-460.687117, abs=3e-6) and found["grid"] == "99:300,590"


def test_a_cube_that_no_box_could_hold():
    finished = run("run", saved("He 0 0 0; He 300 300 300"), "--cube", "density")
    assert finished.refused("16 million points", "limit") and "cycle" not in finished.err


def test_values_as_people_write_them():
    texts = "dihedral 1 2 3 4 = 600", "angle 1 2 3 = 100°", "distance 2 3 = 1.4 Å"
    words = "--basis", "sto-3g", *(x for text in texts for x in ("--constrain", text)), "--json"
    found = run("optimize", saved(PEROXIDE), *words).json
    atoms = as_atoms(found["geometry"])
    values = atoms.get_dihedral(0, 1, 2, 3), atoms.get_angle(0, 1, 2), atoms.get_distance(1, 2)
    assert found["optimized"] and values == pytest.approx((240, 100, 1.4), abs=0.02)
    assert run("optimize", "in.xyz", "--scan", "distance 1 2 = 1:2:100000").refused("2 to 1000")


def test_resp_refits_any_carbon_with_two_hydrogens():
    acrolein = "C 1.75 0.14 0; C 0.56 -0.45 0; C -0.67 0.35 0; O -1.79 -0.12 0"
    acrolein += "; H 2.68 -0.42 0; H 1.84 1.22 0; H 0.44 -1.53 0; H -0.51 1.45 0"
    charges = run("run", saved(acrolein), "--charges", "resp,mk", "--json").json["charges"]
    assert charges["resp"][4] == pytest.approx(charges["resp"][5], abs=1e-9)
    # The first stage leaves those hydrogens free, so the rest stays near the plain fit.
    assert np.abs(np.subtract(charges["resp"], charges["mk"]))[[2, 3, 6, 7]].max() < 0.03


@pytest.mark.slow
def test_a_soft_imaginary_mode_is_followed_and_none_is_lost():
    turns = np.arange(6) * np.pi / 3
    rows = [f"C 0 0 {z}" for z in (0.585, -0.585, 2.07, -2.07)]
    rows += [
        f"H {1.02 * np.cos(x)} {1.02 * np.sin(x)} {2.45 * (-1) ** n}" for n, x in enumerate(turns)
    ]
    words = (
        "optimize",
        saved("; ".join(rows)),
        "--basis",
        "sto-3g",
        "--frequencies",
        "--convergence",
        "tight",
        "--json",
    )
    found, kept = run(*words).json, run(*words, "--keep-symmetry").json
    assert found["frequencies"][0] > 0 > kept["frequencies"][0]
    assert found["thermochemistry"]["gibbs"] == pytest.approx(-152.96713, abs=2e-5)
    assert kept["thermochemistry"]["gibbs"] == pytest.approx(-152.96713, abs=2e-4)
    assert "counts as real" in kept["warnings"][0] and not found["warnings"]


def test_a_nearly_linear_molecule_keeps_its_bends():
    name = saved("O 0 0 0; Li 0 1.6144 0.0352; Li 0 -1.6144 0.0352")
    found = run("run", name, "--frequencies", "--json").json
    assert len(found["frequencies"]) == 4 and "nearly linear" in found["warnings"][-1]
    assert found["thermochemistry"]["entropy"] * 627_509.5 == pytest.approx(54.2, abs=0.05)
