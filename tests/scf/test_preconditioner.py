"""Allowing for the electrons' answer takes fewer cycles to PySCF's solution, or is left out."""

from dataclasses import replace

import numpy as np
import pytest
from pyscf import dft, scf

from lsfock_gpu import apply
from lsfock_gpu.scf import diis, preconditioner
from lsfock_gpu.scf.coupling import Coupling
from lsfock_gpu.terms.repulsion import ExactExchange
from tests.support.commands import run
from tests.support.molecules import make
from tests.support.solving import hamiltonian_of

pytestmark = pytest.mark.slow

FORMAMIDE = (
    "C 0 0.42 0; O 1.2 0.23 0; N -0.94 -0.56 0; H -0.44 1.43 0; H -0.64 -1.52 0; H -1.92 -0.35 0"
)
MOL = make(FORMAMIDE)


def for_any_size():
    diis._PRECONDITIONED_FROM = 0


@pytest.fixture(autouse=True)
def couplings(monkeypatch):
    """Those that are made, in molecules of any size."""
    made = []
    monkeypatch.setattr(diis, "_PRECONDITIONED_FROM", 0)
    monkeypatch.setattr(
        preconditioner, "Coupling", lambda *x: made.append(Coupling(*x)) or made[-1]
    )
    return made


def coupling_of(mol, smallest, exchange):
    hamiltonian = hamiltonian_of(mol.RKS().set(grids=dft.Grids(mol).set(level=0)))
    hamiltonian.integrals.plan = replace(hamiltonian.integrals.plan, smallest=smallest)
    return Coupling(replace(hamiltonian, exchange=ExactExchange(exchange, exchange)))


def coarse(mf):
    mf.grids.level = 1
    return mf


@pytest.mark.parametrize("smallest", [1e-2, 1e-6])  # single precision, and double
@pytest.mark.parametrize("exchange", [0.0, 1.0])
def test_the_coupling_resembles_the_exact_one(smallest, exchange):
    mf = scf.RHF(MOL).run()
    coupling = coupling_of(MOL, smallest, exchange)
    spin = coupling.orbitals(mf.mo_coeff, mf.mo_occ > 0)
    gaps = mf.mo_energy[mf.mo_occ == 0, None] - mf.mo_energy[mf.mo_occ > 0]
    turn = spin.empty.T @ MOL.intor("int1e_r")[0] @ spin.occupied / gaps  # a field's
    change = spin.empty @ turn @ spin.occupied.T
    j, k = mf.get_jk(MOL, change := change + change.T)
    exact = spin.empty.T @ (2 * j - exchange * k) @ spin.occupied
    (found,) = coupling.of_turns([spin], [turn.astype(coupling.dtype)])
    assert np.linalg.norm((found - exact) / gaps) < 0.5 * np.linalg.norm(exact / gaps)
    assert np.abs(coupling.of_changes([spin], [change])[0] - found).max() < 1e-3


@pytest.mark.parametrize(
    ("solver", "saved"),
    [
        (lambda: scf.RHF(MOL), 3),
        (lambda: coarse(dft.RKS(MOL, xc="pbe")), 4),
        (lambda: coarse(dft.RKS(MOL, xc="wb97x")), 3),
        (lambda: coarse(dft.RKS(make(FORMAMIDE, "6-31++g**", cart=True), xc="b3lyp")), 4),
        (lambda: coarse(dft.UKS(make(FORMAMIDE, spin=2), xc="b3lyp")), 1),
        (lambda: scf.RHF(make(FORMAMIDE, symmetry=True)), 3),
        (lambda: scf.RHF(MOL).PCM(), 2),
        (lambda: scf.RHF(make(f"{FORMAMIDE}; ghost-O 0 0 2; Na 3.3 0 0", charge=1)).x2c(), 2),
        (lambda: scf.RHF(make(f"{FORMAMIDE}; ghost-C 0 0.42 0")), 2),  # linearly dependent
    ],
)
def test_fewer_cycles_to_the_same_solution(couplings, solver, saved):
    mf, plain = apply(solver()).run(), solver().run()
    assert mf.converged and len(couplings) == 1 and mf.cycles <= plain.cycles - saved
    assert mf.e_tot == pytest.approx(plain.run(conv_tol=1e-12).e_tot, abs=2e-8)
    assert np.abs(mf.make_rdm1() - plain.make_rdm1()).max() < 1e-4


def test_a_tight_scf_from_another_density(couplings):
    plain = scf.RHF(MOL).run(conv_tol=1e-13, conv_tol_grad=1e-8)
    mf = apply(scf.RHF(MOL), threshold=1e-12).set(conv_tol=1e-12, conv_tol_grad=1e-8)
    mf.kernel(coarse(dft.RKS(MOL)).run().make_rdm1())
    assert couplings and mf.converged
    assert np.abs(mf.make_rdm1() - plain.make_rdm1()).max() < 1e-7


def pushed(mf):
    """As in constrained DFT: a term after DIIS, whose error then does not vanish."""
    fock, field = mf.get_fock, 1e-3 * MOL.intor("int1e_r")[0]
    mf.get_fock = lambda *x, **named: fock(*x, **named) + field
    return mf


@pytest.mark.parametrize(
    "changed",
    [
        lambda mf: mf.set(level_shift=0.2),
        lambda mf: mf.set(damp=0.3, diis_start_cycle=4),
        lambda mf: mf.set(diis=False, level_shift=0.5),
        lambda mf: mf.set(DIIS=scf.ADIIS),
        lambda mf: mf.set(max_cycle=2),
        lambda mf: scf.addons.smearing_(mf, 0.05),
        scf.addons.frac_occ,
        pushed,
    ],
)
def test_a_scripts_own_way_to_converge_is_kept(couplings, changed):
    mf, plain = changed(apply(scf.RHF(MOL))).run(), changed(scf.RHF(MOL)).run()
    assert not couplings and mf.e_tot == pytest.approx(plain.e_tot, abs=1e-6)


@pytest.mark.parametrize(
    "mol", [make(FORMAMIDE, charge=1, spin=1), make("Zn 0 0 0; F 0 0 1.74; F 0 0.1 -1.74")]
)
def test_the_first_cycles_choose_the_state_as_in_pyscf(couplings, mol):
    ours, theirs = [], []
    for mf, energies in ((apply(mol.HF()), ours), (mol.HF(), theirs)):
        mf.run(callback=lambda cycle, seen=energies: seen.append(cycle["e_tot"]))
    assert couplings and ours[:3] == pytest.approx(theirs[:3], abs=1e-6)
    assert ours[-1] == pytest.approx(theirs[-1], abs=5e-8)


@pytest.mark.parametrize(("method", "spin"), [("pbe", 0), ("hf", 2)])
def test_a_commands_levels_and_forces(tmp_path, method, spin):
    (tmp_path / "a.xyz").write_text("6\n\n" + FORMAMIDE.replace("; ", "\n"))
    words = "--method", method, "--multiplicity", spin + 1, "--stability", "off", "--gradient"
    found = run("run", "a.xyz", *words, "--json", prepare=for_any_size).json
    mol = make(FORMAMIDE, spin=spin)
    plain = (mol.HF() if method == "hf" else mol.KS(xc=method)).run()
    assert found["cycles"] < plain.cycles
    plain.run(conv_tol=1e-13, conv_tol_grad=1e-8)
    gradient = plain.Gradients().set(**({} if method == "hf" else {"grid_response": True}))
    assert np.abs(found["gradient"] - gradient.kernel()).max() < 1e-6
    levels, filled = np.asarray(plain.mo_energy), np.asarray(plain.mo_occ) > 0
    assert found["homo"] == pytest.approx(levels[filled].max(), abs=5e-6)
    assert found["lumo"] == pytest.approx(levels[~filled].min(), abs=5e-6)


def test_a_basis_with_no_empty_orbital(tmp_path):
    atoms = "He 0 0 0; He 0 0 2; He 0 2 0"
    (tmp_path / "a.xyz").write_text("3\n\n" + atoms.replace("; ", "\n"))
    found = run("run", "a.xyz", "--basis", "sto-3g", "--json", prepare=for_any_size).json
    assert found["energy"] == pytest.approx(make(atoms, "sto-3g").RHF().kernel(), abs=1e-8)


def test_the_couplings_noise_stays_below_the_gaps_of_weak_directions():
    mol = make("ala:1", "6-31++g")
    mf = apply(mol.RHF()).run()
    overlap, filled = mf.get_ovlp(), mf.mo_occ > 0
    values, vectors = np.linalg.eigh(overlap)
    weakest = mf.mo_coeff[:, ~filled].T @ overlap @ vectors[:, :6] / np.sqrt(values[:6])
    turn = weakest @ np.random.default_rng(0).normal(size=(6, filled.sum()))
    rough, fine = (
        (own := coupling_of(mol, smallest, 0)).of_turns(
            [own.orbitals(mf.mo_coeff, filled)], [turn.astype(own.dtype)]
        )[0]
        for smallest in (values[0], 1e-9)
    )
    gaps = mf.mo_energy[~filled, None] - mf.mo_energy[filled]
    assert np.linalg.norm((rough - fine) / gaps) < 0.02 * np.linalg.norm(turn)


def test_a_command_with_few_cycles_is_plain_diis(tmp_path):
    (tmp_path / "a.xyz").write_text("6\n\n" + FORMAMIDE.replace("; ", "\n"))
    found = run("run", "a.xyz", "--max-cycles", 20, "--json", prepare=for_any_size).json
    plain = MOL.RHF().run()
    assert found["cycles"] == plain.cycles
    assert found["lumo"] == pytest.approx(plain.mo_energy[plain.mo_occ == 0][0], abs=2e-7)
