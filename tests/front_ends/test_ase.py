"""ASE's own drivers on our calculator."""

import copy

import numpy as np
import pytest
from ase import Atoms, units
from ase.build import molecule
from ase.calculators.calculator import SCFError
from ase.io import read
from ase.md.verlet import VelocityVerlet
from ase.mep import NEB
from ase.optimize import BFGS
from ase.vibrations import Vibrations

from lsfock_gpu import LsfockError
from lsfock_gpu.ase import Lsfock
from tests.support.commands import python
from tests.support.molecules import make

pytestmark = pytest.mark.slow


def water(**keywords):
    return molecule("H2O", calculator=Lsfock(**keywords))


def plain(atoms, basis="6-31g", **settings):
    return make(list(zip(atoms.symbols, atoms.positions, strict=True)), basis, **settings)


def test_every_property_in_ases_units():
    atoms = water(method="b3lyp", basis="def2-svp", grid=2)
    mf = plain(atoms, "def2-svp").RKS(xc="b3lyp")
    mf.grids.level = 2
    energy = mf.run(conv_tol=1e-12).e_tot * units.Hartree
    assert atoms.get_potential_energy() == pytest.approx(energy, abs=1e-6)
    assert atoms.get_potential_energy(force_consistent=True) == pytest.approx(energy, abs=1e-6)
    forces = -mf.Gradients().set(grid_response=True).kernel() * units.Hartree / units.Bohr
    assert atoms.get_forces() == pytest.approx(forces, abs=2e-4)
    assert atoms.get_dipole_moment() == pytest.approx(
        mf.dip_moment(verbose=0) * units.Debye, abs=1e-5
    )
    assert atoms.get_charges() == pytest.approx(mf.mulliken_pop(verbose=0)[1], abs=1e-4)
    atoms.calc.set(charges="hirshfeld")
    assert atoms.get_charges() == pytest.approx(mf.hirshfeld_charges(verbose=0), abs=1e-4)


@pytest.mark.parametrize(
    ("keywords", "info", "charges", "moments"),
    [
        ({"charge": 1, "multiplicity": 4}, {"charge": 0, "spin": 1}, None, None),
        ({}, {"charge": 1, "multiplicity": 4}, None, None),
        ({}, {"charge": 1.0, "spin": 4}, None, None),
        ({}, {"charge": np.int64(1), "spin": 3}, None, None),
        ({"charge": 1}, {"uhf": 3}, None, None),
        ({}, {}, [0.2, 0.4, 0.4], [-2, -0.5, -0.5]),
    ],
)
def test_each_way_to_give_charge_and_spin(keywords, info, charges, moments):
    atoms = water(basis="sto-3g", **keywords)
    if not keywords:
        atoms.get_potential_energy()  # of the neutral molecule, which must not be kept
    atoms.info |= info
    atoms.set_initial_charges(charges), atoms.set_initial_magnetic_moments(moments)
    expected = plain(atoms, "sto-3g", charge=1, spin=3).UHF().kernel() * units.Hartree
    assert atoms.get_potential_energy() == pytest.approx(expected, abs=1e-5)


def test_an_optimiser_and_vibrations():
    atoms = water(basis="def2-svp")
    assert BFGS(atoms, logfile=None, trajectory="path.traj").run(fmax=2e-4)
    assert read("path.traj").get_potential_energy() == atoms.get_potential_energy()
    (vibrations := Vibrations(atoms, delta=0.005)).run()
    assert vibrations.get_frequencies()[-3:].real == pytest.approx([1750, 4150, 4246], abs=2)
    assert copy.deepcopy(atoms).get_forces() == pytest.approx(atoms.get_forces(), abs=1e-4)


def test_a_nudged_elastic_band_finds_the_saddle_of_h3():
    ends = [Atoms("H3", [(0, 0, 0), (0, 0, z), (0, 0, 2.6)]) for z in (0.74, 1.86)]
    band = NEB(
        [ends[0], *(ends[0].copy() for _ in range(3)), ends[1]],
        climb=True,
        method="improvedtangent",
    )
    band.interpolate()
    for image in band.images:
        image.calc = Lsfock(basis="sto-3g", multiplicity=2)
    assert BFGS(band, logfile=None).run(fmax=0.05, steps=80)
    top = band.images[2]
    assert top.get_distance(0, 1) == pytest.approx(top.get_distance(1, 2), abs=0.01)
    assert top.get_distance(0, 1) == pytest.approx(0.92, abs=0.03)


def test_dynamics_keeps_the_energy_and_starts_from_the_last_densities():
    from ase.data.s22 import create_s22_system

    atoms = create_s22_system("Water_dimer")
    atoms.calc, totals, cycles = Lsfock(), [], []
    dynamics = VelocityVerlet(atoms, 0.5 * units.fs)
    dynamics.attach(lambda: totals.append(atoms.get_total_energy() / units.Hartree))
    dynamics.attach(lambda: cycles.append(atoms.calc._result.solution.cycles))
    dynamics.run(200)
    assert abs(np.polyfit(np.arange(201), totals, 1)[0] * 200) < 1e-5
    assert np.mean(cycles[5:]) < 0.6 * cycles[0]


def test_refusals():
    with pytest.raises(LsfockError, match="Did you mean basis"):
        Lsfock(basiss="sto-3g")
    with pytest.raises(LsfockError, match="pbc"):
        molecule("H2O", pbc=True, cell=[9, 9, 9], calculator=Lsfock()).get_forces()
    with pytest.raises(LsfockError, match="whole number"):
        molecule("H2O", charges=[0.5, 0, 0], calculator=Lsfock()).get_forces()
    with pytest.raises(SCFError, match="max_cycles"):
        water(max_cycles=1).get_forces()


def test_the_extra_is_named():
    code = """
import sys
sys.modules["ase"] = None
try:
    import lsfock_gpu.ase
except ImportError as error:
    print(error)
"""
    assert "[ase]" in python(code).out
