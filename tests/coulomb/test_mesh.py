"""A large molecule's J, attraction and Coulomb forces, on small ones that libcint can check."""

import numpy as np
import pytest
from pyscf import scf

from lsfock_gpu import apply
from lsfock_gpu.coulomb.attraction import nuclear_attraction
from lsfock_gpu.coulomb.mesh import ewald
from lsfock_gpu.coulomb.potentials import near_coulomb
from lsfock_gpu.densities.layout import Pass
from lsfock_gpu.fock.without_store import DirectIntegrals
from lsfock_gpu.integrals.source import Source
from lsfock_gpu.runtime.team import Member, Team
from tests.support.molecules import WATER, densities, make

pytestmark = pytest.mark.slow

CASES = {
    "f functions": lambda: make(WATER, "cc-pvtz"),
    "a diffuse anion": lambda: make("O 0 0 0; H 0.1 0.2 0.95", "aug-cc-pvdz", charge=-1),
    "general contractions": lambda: make("Zn 0 0 0; O 0.2 0.4 1.6", "cc-pvdz"),
    "cartesian": lambda: make(WATER, "6-31g*", cart=True),
    "core potential and ghost": lambda: make(
        "I 0 0 0; H 0 0.3 1.6; ghost-O 2 1 0", "def2-svp", ecp={"I": "def2-svp"}
    ),
    "several molecules": lambda: make("water:8"),
}


@pytest.fixture
def meshes(monkeypatch):
    """Each solution on meshes, which every molecule now gets."""
    for module in ("coulomb.potentials", "coulomb.attraction", "fock.without_store"):
        monkeypatch.setattr(f"lsfock_gpu.{module}.mesh_pays", lambda *_: True)
    made, add = [], ewald._add_meshes
    monkeypatch.setattr(ewald, "_add_meshes", lambda *given: made.append(add(*given)))
    return made


@pytest.mark.parametrize("case", CASES)
def test_j_and_the_attraction(meshes, case):
    mol, team = CASES[case](), Team(threads=2)
    dms = np.stack([scf.RHF(mol).get_init_guess(), densities(mol) / 10])
    found = DirectIntegrals(mol, 1e-10, True, team).jk(Pass(dms, 1, False, False), 1)[0]
    expected = scf.hf.get_jk(mol, dms, with_k=False)[0]
    assert np.abs(found - expected).max() < 5e-9
    assert abs(np.vdot(found[0] - expected[0], dms[0])) < 1e-8
    assert np.abs(nuclear_attraction(mol, team.pool) - mol.intor("int1e_nuc")).max() < 1e-10
    assert len(meshes) == 3


@pytest.mark.parametrize(("basis", "spin"), [("def2-svp", 0), ("6-31+g*", 1)])
def test_forces(meshes, basis, spin):
    plain = make("water:3", basis, charge=spin, spin=spin).HF().run(conv_tol=1e-11)
    found = apply(plain).Gradients().kernel()
    assert meshes and np.abs(found - plain.Gradients().kernel()).max() < 5e-7


def test_the_parts_of_three_ranks_add_up(meshes):
    mol, pool = make("water:8"), Team(threads=2).pool
    source = Source.arrange(mol, 1e-12, 1e-14, pool)
    dms = np.stack([scf.RHF(mol).get_init_guess(), densities(mol) / 10])
    half = sum(near_coulomb(Member(n, 3, pool), source, dms, 1e-11, np.inf) for n in range(3))
    expected = scf.hf.get_jk(mol, dms, with_k=False)[0]
    assert len(meshes) == 2 and np.abs(2 * (half + half.mT) - expected).max() < 5e-9


def test_only_a_large_and_compact_molecule_takes_them():
    def pays(atoms):
        return ewald.mesh_pays(Source.arrange(make(atoms), 1e-12, 1e-14, Team(threads=2).pool))

    scattered = "; ".join(f"He {n % 7 * 30} {n // 7 % 7 * 30} {n // 49 * 30}" for n in range(300))
    assert pays("water:150") and not pays("water:20") and not pays(scattered)
