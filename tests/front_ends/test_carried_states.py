"""A guess from another geometry never decides the state."""

import numpy as np
import pytest
from ase import units
from ase.build import molecule
from ase.calculators.mixing import SumCalculator
from pyscf import gto
from scipy.spatial.transform import Rotation

from lsfock_gpu import apply
from lsfock_gpu.adapter.translation import orbitals_of
from lsfock_gpu.ase import Lsfock
from lsfock_gpu.scf.carrying import Carried
from lsfock_gpu.terms.hamiltonian import Spin
from tests.support.molecules import WATER, make

pytestmark = pytest.mark.slow

NAMES = "H2O NH2 OH CH3 O2 NO CN HCO CH2_s3B1d NH CH SH N2 CO HCN NH3 CH4 H2CO C2H4 CH3O".split()  # noqa: SIM905


def fresh(atoms, **keywords):
    return Lsfock(**keywords).get_potential_energy(atoms.copy())


def test_the_amino_radical_after_two_quarter_turns():
    atoms = molecule("NH2", calculator=Lsfock())
    for axis in ("z", "x", "y"):
        assert atoms.get_potential_energy() == pytest.approx(-1511.1081, abs=2e-4)
        atoms.rotate(90, axis)


@pytest.mark.parametrize("method", ["hf", pytest.param("pbe0", marks=pytest.mark.slow)])
def test_one_calculator_equals_a_new_one_in_any_orientation(method):
    keywords = {"method": method} | ({"grid": 1} if method != "hf" else {})
    calculator, random = Lsfock(**keywords), np.random.default_rng(0)
    for name in NAMES:
        atoms = molecule(name)
        for _ in range(3):
            atoms.positions = Rotation.random(rng=random).apply(atoms.positions) + random.normal(
                size=3
            )
            found = calculator.get_potential_energy(atoms)
            assert found == pytest.approx(fresh(atoms, **keywords), abs=1e-6 * units.Hartree), name


@pytest.mark.parametrize("cartesian", [False, True])
def test_turned_orbitals_are_the_turned_molecules(cartesian):
    mol = make(WATER, "cc-pvtz", cart=cartesian)
    mf, turned = mol.RHF().run(), Rotation.from_rotvec([0.4, 1.9, -0.7]).apply(mol.atom_coords())
    moved = mol.set_geom_(turned + 3, unit="bohr", inplace=False)
    (dm,) = (
        Carried(mol.atom_coords(), orbitals_of(mf)).turned_to(moved).densities(Spin.CLOSED, moved)
    )
    assert moved.RHF().energy_tot(dm) == pytest.approx(mf.e_tot, abs=1e-5)


@pytest.mark.parametrize("damp", [0, 0.1])  # our loop, and PySCF's
def test_a_scanner_turns_its_guess(damp):
    atoms = molecule("NH2")

    def now():
        return gto.M(atom=[(x.symbol, x.position) for x in atoms], basis="6-31g", spin=1, verbose=0)

    scanner = apply(now().UHF().set(damp=damp)).as_scanner()
    for axis in ("z", "x", "y"):
        assert scanner(now()) == pytest.approx(now().UHF().kernel(), abs=1e-7)
        atoms.rotate(90, axis)


def test_a_scanner_checks_its_guess_after_a_jump_and_keeps_a_lower_state():
    near, far = (make(f"H 0 0 0; H 0 0 {z}") for z in (2.0, 4.0))
    scanner = (
        apply(near.UHF().run(init_guess_breaksym="mix")).as_scanner().set(init_guess_breaksym=0)
    )
    scanner(near, dm0=np.array([np.diag([0.3, 0.3, 0, 0]), np.diag([0, 0, 0.3, 0.3])]))
    assert scanner(far) == pytest.approx(2 * make("H", spin=1).UHF().kernel(), abs=1e-4)


def test_calculate_with_no_properties_and_a_charge_within_a_sum():
    atoms, calculator = molecule("H2O"), Lsfock()
    calculator.calculate(atoms, None)
    atoms.calc = SumCalculator([Lsfock()])
    assert atoms.get_potential_energy() == pytest.approx(calculator.results["energy"], abs=1e-6)
    atoms.info["charge"] = 1
    assert atoms.get_potential_energy() == pytest.approx(fresh(atoms), abs=1e-6)
