"""A large molecule's SCF, tried on small ones that plain PySCF can solve."""

import mmap
from types import SimpleNamespace

import numpy as np
import pytest
from pyscf import scf

from lsfock_gpu import apply
from lsfock_gpu.fock.registry import StoreRegistry
from lsfock_gpu.jobs.calculation import Calculation
from lsfock_gpu.jobs.job import Job
from lsfock_gpu.options import Options
from lsfock_gpu.runtime.ranks import Ranks
from lsfock_gpu.runtime.reporting import Reporter
from lsfock_gpu.runtime.threads import ThreadPool
from lsfock_gpu.scf.lowdin import LocalCoupling
from lsfock_gpu.scf.occupied_space import OccupiedSpace
from lsfock_gpu.scf.quasi_newton import softest_mode
from lsfock_gpu.store.shelf import Shelf
from lsfock_gpu.terms.repulsion import ExactExchange
from tests.support.molecules import exact_energy, make

pytestmark = pytest.mark.slow

IODIDE = "I 0 0 0; O 0 0 3.5; H 0 0.2 2.55; H 0.3 0.85 3.9; O 3 1 1; H 2.1 0.8 0.7; H 3 1.9 1.3"
CLUSTER = "water:3", "6-31g"


@pytest.fixture(autouse=True)
def all_are_large(monkeypatch):
    monkeypatch.setattr("lsfock_gpu.fock.accuracy._LARGE_ATOMS", 2)
    monkeypatch.setattr("lsfock_gpu.scf.diis._PRECONDITIONED_FROM", 0)


class Log(Reporter):
    def __init__(self):
        super().__init__()
        self.lines = []

    def note(self, message):
        self.lines.append(message)

    warn = note

    def has(self, words):
        return any(words in line for line in self.lines)


def calculate(mol, report=lambda _: None, store=None, log=None, **job):
    log = log or Log()
    registry = StoreRegistry(Options(store=store), Ranks(), log, "on")
    return Calculation(Job(**job), mol, registry, log).run(report).whole()


def on_a_small_grid(xc):
    mf = make(*CLUSTER).RKS(xc=xc)
    mf.grids.level = 1
    return mf


def in_water(mf):
    mf = mf.PCM()
    mf.with_solvent.set(method="C-PCM", lebedev_order=11)
    return mf


PLAIN = {
    "Hartree-Fock": lambda: make(*CLUSTER).RHF(),
    "diffuse functions": lambda: make("water:3", "6-31++g*").RHF(),
    "range separation": lambda: on_a_small_grid("wb97x"),
    "a pure functional": lambda: on_a_small_grid("pbe"),
    "a solvent": lambda: in_water(make(*CLUSTER).RHF()),
    "a core potential": lambda: make(IODIDE, "def2-svpd", ecp="def2-svpd", charge=-1).RHF(),
    "an open shell": lambda: make(
        "O 0 0 0; H 0 0 0.97; Ne 0 0 4; Ne 0 3 0", "cc-pvdz", spin=1
    ).UHF(),
}


@pytest.mark.parametrize("case", PLAIN)
def test_energy_orbitals_and_forces(case):
    plain = PLAIN[case]().run(conv_tol=1e-11)
    mf = apply(PLAIN[case](), anchor="on").run(conv_tol=1e-10, conv_tol_grad=1e-6)
    assert mf.converged and abs(mf.e_tot - plain.e_tot) < mf.error_estimate + 1e-10 < 1e-7
    assert np.abs(np.subtract(mf.mo_energy, plain.mo_energy)).max() < 2e-5
    turned = np.swapaxes(mf.mo_coeff, -1, -2) @ mf.get_ovlp() @ mf.mo_coeff
    assert np.abs(turned - np.eye(mf.mol.nao)).max() < 1e-9
    assert np.abs(mf.Gradients().kernel() - plain.Gradients().kernel()).max() < 2e-6


def test_the_gap_needs_no_whole_orbitals():
    plain = (mol := make(*CLUSTER)).RHF().run(conv_tol=1e-11)
    solution = calculate(mol).solution
    assert solution.homo_and_lumo == pytest.approx(plain.mo_energy[14:16], abs=1e-5)
    assert isinstance(solution.found, OccupiedSpace) and "orbitals" not in vars(solution)


def test_a_steering_j_that_is_too_noisy_is_made_finer(monkeypatch):
    monkeypatch.setattr("lsfock_gpu.scf.coupling.coulomb_cutoff", lambda _: 3e-3)
    mf = apply(make("water:4", "6-31++g").RHF(), anchor="on").run()
    assert mf.cycles <= 12  # 25 if it stays as it is
    assert mf.e_tot == pytest.approx(exact_energy("water:4", "6-31++g"), abs=1e-7)


def test_refining():
    solution = calculate(make(*CLUSTER), refine=True).solution
    assert abs(solution.energy - exact_energy(*CLUSTER)) < solution.error_estimate < 3e-9


def test_a_closing_gap_is_named_with_its_remedy():
    """In a pure functional, the anion's levels lie above the empty ones of the distant cation."""
    ions = "F 0 0 0; Li 0 0 14; Ne 4 0 0; Ne 0 4 0; Ne -4 0 0; Ne 0 -4 0"
    mol = make(ions, "def2-tzvp")
    calculate(mol, method="pbe", grid="0", max_cycles=21, stability="off", log=(log := Log()))
    assert log.has("has closed") and log.has("solvent") and log.has("wb97x-d")


class Stopped(Exception):
    pass


def stopped_after_an_anchor(mol, store):
    def report(_):
        if list(store.glob("lsfock-density-*"))[1:]:
            raise Stopped

    with pytest.raises(Stopped):
        calculate(mol, report, store, conv_tol=1e-12, log=Log())
    return max(store.glob("lsfock-density-*"), key=lambda path: path.stat().st_size)


@pytest.mark.parametrize("is_damaged", [False, True])
def test_resuming_from_an_anchor(tmp_path, is_damaged):
    anchor = stopped_after_an_anchor(mol := make(*CLUSTER), store := tmp_path / "store")
    if is_damaged:
        anchor.write_bytes(anchor.read_bytes()[:-100])
    solution = calculate(mol, store=store, log=(log := Log())).solution
    assert log.has("Resuming") and solution.cycles <= 4
    assert log.has("anchor is damaged") == log.has("Anchoring on an exact build") == is_damaged
    assert abs(solution.energy - exact_energy(*CLUSTER)) < solution.error_estimate < 1e-7
    assert not list(store.glob("lsfock-density-*"))


def test_matrices_on_the_disk(monkeypatch):
    monkeypatch.setattr("lsfock_gpu.fock.budget.shelved_bytes", lambda *_: 1)
    kept, keep = [], Shelf.keep
    monkeypatch.setattr(Shelf, "keep", lambda *given: kept.append(keep(*given)) or kept[-1])
    result = calculate(mol := make(*CLUSTER), gradient=True)
    plain = scf.RHF(mol).run(conv_tol=1e-11)
    assert sum(isinstance(x.base, mmap.mmap) for x in kept) >= 5
    assert abs(result.solution.energy - plain.e_tot) < result.solution.error_estimate
    assert np.abs(result.gradient - plain.Gradients().kernel()).max() < 2e-6


def test_a_shelf_keeps_what_its_disk_refuses_in_memory(tmp_path):
    matrix = np.random.default_rng(0).random((40, 30))
    kept = (shelf := Shelf(tmp_path)).keep(matrix.T)
    shelf.rest()
    assert np.array_equal(kept, matrix.T) and isinstance(kept.base, mmap.mmap)
    assert Shelf(tmp_path / "gone").keep(matrix) is matrix


def test_local_lowdin_functions_make_no_orbital_much_longer():
    """A sheet of carbon is nearly dependent throughout."""
    rings = np.argwhere(np.ones((5, 7))) @ [[2.46, 0, 0], [1.23, 2.13, 0]]
    mol = make([("C", x + shift) for x in rings for shift in ([0, 0, 0], [0, 1.42, 0])])
    overlap, plan = mol.intor("int1e_ovlp"), SimpleNamespace(smallest=1e-4)
    known = {"mol": mol, "pool": ThreadPool(1), "overlap": overlap, "exchange": ExactExchange()}
    coupling = LocalCoupling(SimpleNamespace(**known, integrals=SimpleNamespace(plan=plan)))
    values, vectors = np.linalg.eigh(overlap)
    orthonormal = (vectors / np.sqrt(values))[:, values > plan.smallest]
    lowdin = coupling.in_lowdin(orthonormal.astype(np.float32))
    assert 0.95 < np.linalg.norm(lowdin, 2) ** 2 < 1.3
    assert np.abs(orthonormal.T @ coupling.from_lowdin(lowdin) - lowdin.T @ lowdin).max() < 1e-3


def test_the_softest_mode_is_found_from_conjugate_gradients():
    curvatures, residual = np.array([0.05, 1.0, 2.0]), np.array([0.1, 1.0, 1.0])
    direction, lengths, ratios = residual.copy(), [], []
    for _ in curvatures:
        lengths.append((size := residual @ residual) / (direction**2 @ curvatures))
        residual = residual - lengths[-1] * curvatures * direction
        ratios.append(residual @ residual / size)
        direction = residual + ratios[-1] * direction
    assert softest_mode(lengths, ratios[:-1]) == pytest.approx(0.05)
