"""A PySCF mean-field object as a Hamiltonian of ours, and its orbitals as a solution."""

import copy
from functools import partial
from importlib import import_module
from types import SimpleNamespace
from typing import Any

import numpy as np
from pyscf import gto, lib
from pyscf.scf import ghf, hf, rohf, uhf

from lsfock_gpu.adapter.patches import is_patched
from lsfock_gpu.adapter.surroundings.solvent import PyscfSolvent
from lsfock_gpu.fock.accuracy import is_large, slow_if_large
from lsfock_gpu.fock.budget import ScfNeeds
from lsfock_gpu.fock.integrals import Integrals
from lsfock_gpu.methods.dispersion import pairwise_dispersion, pairwise_hessian
from lsfock_gpu.scf.diis import has_one_state
from lsfock_gpu.scf.orbitals import MolecularOrbitals
from lsfock_gpu.scf.solution import Guess, Solution
from lsfock_gpu.terms.core import Core, Dispersion, NuclearRepulsion, OtherCore
from lsfock_gpu.terms.hamiltonian import Hamiltonian, Spin
from lsfock_gpu.terms.repulsion import ExactExchange, Repulsion
from lsfock_gpu.terms.term import Term


def quadrature() -> Any:
    from lsfock_gpu.adapter import kohn_sham  # Hartree-Fock is spared the import of pyscf.dft

    return kohn_sham


def spin_of(mf: Any) -> Spin:
    if isinstance(mf, uhf.UHF):
        return Spin.UNRESTRICTED
    return Spin.RESTRICTED_OPEN if isinstance(mf, rohf.ROHF) else Spin.CLOSED


def exact_exchange(mf: Any) -> ExactExchange:
    if not isinstance(mf, hf.KohnShamDFT):
        return ExactExchange()
    if not mf._numint.is_hybrid_xc(mf.xc):
        return ExactExchange(0.0, 0.0)
    omega, far, near = map(float, mf._numint.rsh_and_hybrid_coeff(mf.xc, spin=mf.mol.spin))
    return ExactExchange(near, far if omega else near, omega)


def scf_needs(mf: Any) -> ScfNeeds:
    spins = 4 if isinstance(mf, ghf.GHF) else 2 if mf.mol.spin or isinstance(mf, uhf.UHF) else 1
    exchange = exact_exchange(mf)
    grid = quadrature().grid_bytes(mf, spins) if isinstance(mf, hf.KohnShamDFT) else 0
    lean = spins == 1 and is_large(mf.mol) and has_one_state(mf.mol, spin_of(mf))
    return ScfNeeds(spins, grid, 1 + bool(exchange.omega), exchange_alone=exchange.share, lean=lean)


def moved_copy(mf: Any, mol: gto.Mole) -> Any:
    """At another geometry, with a grid and a solvent of its own."""
    moved = mf.copy()
    for name in ("grids", "nlcgrids", "with_solvent", "with_x2c"):
        if vars(mf).get(name) is not None:
            setattr(moved, name, copy.copy(getattr(mf, name)))
    return moved.reset(mol)


def _core(mf: Any, matrix: np.ndarray) -> Term:
    owners = (cls for cls in type(mf).__mro__ if "get_hcore" in vars(cls))
    first = next(cls for cls in owners if not cls.__module__.startswith("lsfock_gpu."))
    if first is hf.SCF and not (is_patched(mf, "get_hcore") or mf.mol._pseudo or mf.mol.omega):
        return Core(mf.mol, matrix)
    name = "X2C" if vars(mf).get("with_x2c") else "this core Hamiltonian"
    return OtherCore(name, matrix, lambda: mf.nuc_grad_method().hcore_generator(mf.mol))


def _derivative(package: str, name: str, mf: Any) -> np.ndarray:
    return getattr(import_module(f"pyscf.{package}.{name}"), f"get_{name}")(
        SimpleNamespace(base=mf)
    )


def _of_atoms_alone(mf: Any) -> list[Term]:
    mol = mf.mol
    terms: list[Term] = [NuclearRepulsion(mol, float(mf.energy_nuc()))]
    if kind := vars(mf).get("_lsfock_pairwise"):
        energy, gradient = pairwise_dispersion(mol, kind)
        terms.append(
            Dispersion("dispersion", energy, gradient.copy, partial(pairwise_hessian, mol, kind))
        )
    for name, is_on in (("dispersion", mf.do_disp()), ("gcp", mf.do_gcp())):
        if is_on:
            derivatives = (partial(_derivative, x, name, mf) for x in ("grad", "hessian"))
            terms.append(Dispersion(name, float(getattr(mf, f"get_{name}")()), *derivatives))
    return terms


def hamiltonian_of(
    mf: Any, integrals: Integrals, core: np.ndarray, dms: np.ndarray, electronic: bool = False
) -> Hamiltonian:
    """A grid may be pruned by `dms`. An `electronic` one has the terms of PySCF's `hess_elec`."""
    exchange, spin = exact_exchange(mf), spin_of(mf)
    terms = [_core(mf, core), Repulsion(integrals, exchange)]
    if isinstance(mf, hf.KohnShamDFT):
        terms += quadrature().grid_terms(mf, dms)
    if solvent := vars(mf).get("with_solvent"):
        terms.append(PyscfSolvent(solvent, integrals, not electronic))
        if vars(mf).get("mm_mol") is not None:
            integrals.reporter.warn(
                "PySCF's solvent does not see the point charges, and fills the space where they "
                "lie. Leave out one of the two."
            )
    terms += [] if electronic else _of_atoms_alone(mf)
    alpha, beta = mf.mol.nelec if spin is Spin.CLOSED else mf.nelec
    return Hamiltonian(mf.mol, tuple(terms), spin, (alpha, beta), exchange, integrals)


def prepare(mf: Any, integrals: Integrals, dm0: Any) -> tuple[Hamiltonian, Guess]:
    """Open the store. Its set-up leaves cores idle, so the core and guess are made meanwhile."""
    mol, pool, spare = mf.mol, integrals.team.pool, max(lib.num_threads() - 1, 1)

    def start(threads: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        lib.num_threads(threads)  # for this thread alone
        guess = mf.get_init_guess(mol, mf.init_guess) if dm0 is None else dm0
        return np.asarray(mf.get_hcore(mol)), np.array(guess)

    task = "Making the core Hamiltonian and the guess"
    open_store = partial(integrals.store_for, 0.0, exact_exchange(mf).share)
    # A large molecule's core keeps all the threads busy itself.
    is_alone = pool.size == 1 or is_large(mol)
    if is_alone or is_patched(mf, "get_hcore", "get_init_guess") or mf.init_guess == "vsap":
        open_store()
        with slow_if_large(integrals.reporter, mol, task):
            core, dm = start()
    else:
        with pool.meanwhile(partial(start, spare)) as result:
            open_store()
            with slow_if_large(integrals.reporter, mol, task):
                core, dm = result()
    dm = integrals.shelf.keep(dm)
    dms = dm if dm.ndim == 3 else dm[None] if spin_of(mf) is Spin.CLOSED else np.array([dm / 2] * 2)
    is_crude = dm0 is None and isinstance(mf.init_guess, str) and mf.init_guess[:3] != "chk"
    return hamiltonian_of(mf, integrals, integrals.shelf.keep(core), dms), Guess(dms, is_crude)


def orbitals_of(mf: Any) -> MolecularOrbitals:
    given = [np.asarray(x) for x in (mf.mo_energy, mf.mo_coeff, mf.mo_occ)]
    return MolecularOrbitals(*(x if given[2].ndim == 2 else x[None] for x in given))


def solution_of(mf: Any) -> Solution:
    """Of a closed shell or an unrestricted one, with the Fock matrices that its orbitals imply."""
    orbitals, spin = orbitals_of(mf), spin_of(mf)
    duals = mf.mol.intor_symmetric("int1e_ovlp") @ orbitals.coefficients
    focks = (duals * orbitals.energies[:, None]) @ duals.swapaxes(1, 2)
    dms = orbitals.densities(spin, mf.lsfock_team.pool)
    return Solution(mf.mol, spin, orbitals, dms, focks, {"all": mf.e_tot}, {}, mf.converged, 0, 0)
