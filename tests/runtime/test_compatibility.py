"""A PySCF whose private names have changed gives a slower path or a clear message."""

import pytest
from pyscf import gto, scf

from lsfock_gpu import FockBuilder, LsfockError, apply
from lsfock_gpu.molecule.basis import load_basis
from lsfock_gpu.runtime.compatibility import MOLECULE_NAMES, SOLVER_NAMES
from lsfock_gpu.scf.methods import make_method
from tests.support.molecules import make


@pytest.mark.parametrize("name", MOLECULE_NAMES)
def test_a_molecule_without_a_private_table(name):
    mol = make()
    delattr(mol, name)
    with pytest.raises(LsfockError, match=f"has no {name}.*pip install"):
        FockBuilder(mol)


@pytest.mark.parametrize("name", SOLVER_NAMES)
def test_a_solver_without_a_private_hook(name, monkeypatch):
    monkeypatch.delattr(scf.hf.SCF, name)
    with pytest.raises(LsfockError, match=f"has no {name}.*pip install"):
        apply(scf.RHF(make()))


def test_tables_that_mean_something_else(monkeypatch):
    mol = make()
    monkeypatch.setattr(gto, "PTR_COEFF", gto.PTR_EXP)
    with pytest.raises(LsfockError, match="lays out"):
        FockBuilder(mol)


def test_the_faster_eigensolver_gives_way(monkeypatch):
    monkeypatch.delattr(scf.hf, "_adjust_phase_")
    monkeypatch.setattr(scf.hf.SCF, "_eigh", lambda *_: "PySCF's")
    mf = make_method(make(), "hf", None)[0]
    assert mf.eig(mf.get_hcore(), mf.get_ovlp(), x=mf.get_ovlp()) == "PySCF's"


def test_a_core_potential_is_never_dropped_in_silence(monkeypatch):
    monkeypatch.delattr("pyscf.gto.basis.bse._ecp_basis")
    monkeypatch.setattr(gto.basis, "load_ecp", lambda *_: None)
    with pytest.raises(LsfockError, match="core potentials"):
        load_basis("def2-svp", ["I"])
