"""Our loop behind a plain PySCF object: which ones are plain, and what they get back."""

from typing import Any

import numpy as np
from pyscf import lib
from pyscf.lib import logger
from pyscf.scf import chkfile, diis, hf, uhf

from lsfock_gpu.adapter.patches import is_patched
from lsfock_gpu.adapter.surroundings.solvent import PyscfSolvent
from lsfock_gpu.adapter.translation import prepare, quadrature, spin_of
from lsfock_gpu.fock.accuracy import Accuracy
from lsfock_gpu.scf.diis import Diis, has_one_state, is_preconditioned
from lsfock_gpu.scf.large import usual_stepper
from lsfock_gpu.scf.loop import solve
from lsfock_gpu.scf.orbitals import MolecularOrbitals
from lsfock_gpu.scf.solution import Solution, State
from lsfock_gpu.terms.hamiltonian import Hamiltonian, Spin

# Our loop stands in for all of these, so each must be the one that it knows.
_REPLACED = (
    "scf", "get_fock", "get_occ", "eig", "_eigh", "make_rdm1", "get_veff", "get_jk", "get_j",
    "get_k", "energy_elec", "energy_tot", "get_grad", "get_ovlp", "check_linear_dependency",
    "pre_kernel", "post_kernel",
)  # fmt: skip
_KNOWN = {
    *(f"pyscf.scf.{name}" for name in ("hf", "uhf", "rohf")),
    *(f"pyscf.dft.{name}" for name in ("rks", "uks", "roks")),
    "pyscf.lib.misc",
    "pyscf.solvent._attach_solvent",
    "lsfock_gpu.adapter.mixin",
}
_SYMMETRIC = "pyscf.scf.hf_symm", "pyscf.dft.rks_symm"
_SUMMARY = {"core": "e1", "nuclei": "nuc", "solvent": "e_solvent", "cavity": "e_cds"}


def _is_plain(mf: Any, dm0: Any, modules: set[str]) -> bool:
    mol, spin, solvent = mf.mol, spin_of(mf), vars(mf).get("with_solvent")
    owners = {kind.__module__ for kind in type(mf).__mro__ if vars(kind).keys() & _REPLACED}
    shapes = [(mol.nao,) * 2, (2, mol.nao, mol.nao)][: 1 + (spin is not Spin.CLOSED)]
    return (
        isinstance(mf, hf.RHF | uhf.UHF)
        and owners <= modules
        and not is_patched(mf, *_REPLACED)
        and (not isinstance(mf, hf.KohnShamDFT) or quadrature().has_grid_terms(mf))
        and (not mol.spin if spin is Spin.CLOSED else mf.nelec[0] >= mf.nelec[1])
        and mol.nelectron > 1
        and not (mol.omega or (solvent and solvent.frozen))
        and mf.diis is True
        and mf.DIIS is diis.CDIIS
        and mf.diis_start_cycle == 1
        and mf.max_cycle > 0
        and np.ndim(mf.level_shift) == 0
        and not (mf.check_convergence or mf.diis_file)
        and not any(np.hstack([mf.damp, mf.diis_damp, mf.diis_space_rollback]))
        and (dm0 is None or (np.shape(dm0) in shapes and np.isrealobj(dm0)))
        and (not is_patched(mf, "get_hcore") or np.isrealobj(mf.get_hcore(mol)))
    )


def is_plain(mf: Any, dm0: Any) -> bool:
    """Whether it fills the lowest levels of a real Fock matrix that we know, by undamped DIIS."""
    return _is_plain(mf, dm0, _KNOWN)


def is_plain_but_symmetric(mf: Any, dm0: Any) -> bool:
    """And large enough for our loop to save PySCF's most of its cycles."""
    if not _is_plain(mf, dm0, _KNOWN.union(_SYMMETRIC)) or vars(mf).get("irrep_nelec"):
        return False
    mol, spin = mf.mol, spin_of(mf)
    return has_one_state(mol, spin) and is_preconditioned(mol, spin, mf.level_shift, mf.max_cycle)


def accuracy_of(mf: Any) -> Accuracy:
    residual, by_changes = mf.conv_tol_grad or mf.conv_tol**0.5, mf._lsfock.algorithm != "total"
    residual /= 3 if mf.conv_check else 1  # about what PySCF's extra cycle gains
    return Accuracy(mf.conv_tol, residual, mf.max_cycle, mf._lsfock.refine, by_changes)


def _own_names(hamiltonian: Hamiltonian, state: State, last: State) -> dict[str, Any]:
    """As they are in PySCF's loop."""
    assert isinstance(state.orbitals, MolecularOrbitals)
    core = np.asarray(hamiltonian.terms[0].potential(state.densities).matrix)
    dm, dm_last, fock = (
        x[0] if len(x) == 1 else x for x in (state.densities, last.densities, state.focks)
    )
    found: dict[str, Any] = dict(
        zip(("mo_energy", "mo_coeff", "mo_occ"), state.orbitals.as_in_pyscf(), strict=True)
    )
    parts = _summary(state.energies)
    found["vhf"] = lib.tag_array(fock - core, ecoul=parts["coul"], exc=parts["exc"])
    found |= {"dm": dm.copy(), "dm_last": dm_last.copy(), "fock": fock.copy(), "h1e": core}
    found |= {"e_tot": state.energy, "last_hf_e": last.energy, "s1e": hamiltonian.overlap}
    return found | {"norm_gorb": state.residual, "norm_ddm": np.linalg.norm(dm - dm_last)}


def _summary(energies: dict[str, float]) -> dict[str, float]:
    found = {_SUMMARY.get(name, name): x for name, x in energies.items()}
    coulomb, rest = (
        found.pop("coulomb"),
        sum(found.pop(x, 0) for x in ("exchange", "functional", "VV10")),
    )
    return found | {"e2": coulomb + rest, "coul": coulomb, "exc": rest}


def solve_plain(mf: Any, dm0: Any, is_heard: bool = True) -> Solution:
    """If it `is_heard`, the object's log, checkpoint file and callback follow the cycles."""
    hamiltonian, guess = prepare(mf, mf.lsfock_stores(mf.mol), dm0)
    accuracy, log = accuracy_of(mf), logger.new_logger(mf)
    given = hamiltonian, mf.max_cycle, mf.level_shift, mf.diis_space
    stepper = Diis(*given, may_turn=False) if mf.callback else usual_stepper(*given)

    def report(cycle: int, state: State, last: State) -> None:
        if not cycle:
            return log.info("init E= %.15g", state.energy)
        change = state.energy - last.energy
        log.info(
            "cycle= %d E= %.15g  delta_E= %4.3g  |g|= %4.3g",
            cycle,
            state.energy,
            change,
            state.residual,
        )
        if mf.chkfile and isinstance(state.orbitals, MolecularOrbitals):
            chkfile.dump_scf(
                mf.mol,
                mf.chkfile,
                state.energy,
                *state.orbitals.as_in_pyscf(),
                overwrite_mol=cycle == 1,
            )
        if callable(mf.callback):
            settled = abs(change) < accuracy.energy and state.residual < accuracy.residual
            known = {"mf": mf, "mol": mf.mol, "log": log, "cycle": cycle - 1, "scf_conv": settled}
            known |= {
                "conv_tol": accuracy.energy,
                "conv_tol_grad": accuracy.residual,
                "mf_diis": None,
            }
            mf.callback(known | _own_names(hamiltonian, state, last))
            assert isinstance(stepper, Diis)
            stepper.level_shift = mf.level_shift

    solution = solve(hamiltonian, guess, accuracy, stepper, report if is_heard else lambda *_: None)
    for term in (x for x in hamiltonian.terms if isinstance(x, PyscfSolvent)):
        term.leave_solution(solution.densities)
    return solution


def take_solution(mf: Any, solution: Solution) -> None:
    mf.mo_energy, mf.mo_coeff, mf.mo_occ = solution.orbitals.as_in_pyscf()
    if solution.spin is Spin.RESTRICTED_OPEN:
        alpha, beta = np.einsum("pi,spi->si", mf.mo_coeff, solution.focks @ mf.mo_coeff)
        mf.mo_energy = lib.tag_array(mf.mo_energy, mo_ea=alpha, mo_eb=beta)
    mf.e_tot, mf.converged, mf.cycles = (
        np.float64(solution.energy),
        solution.converged,
        solution.cycles,
    )
    mf.scf_summary.update(_summary(solution.energies))
    mf.get_occ(mf.mo_energy, mf.mo_coeff)  # which logs the gap, and puts it in the summary
    if mf.chkfile:
        mf.dump_chk(vars(mf))
