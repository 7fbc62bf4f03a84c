"""Record the golden results from plain PySCF: `python -m tests.golden.record [FOLDER]`.

Only the jobs that `exact.json` lacks are run. A checkpoint `FOLDER/NAME.chk` is an SCF's start.
"""

import json
import sys
from functools import partial
from pathlib import Path

import numpy as np
from pyscf import lib, scf
from pyscf.data import elements
from pyscf.hessian import thermo

from tests.golden.jobs import ENERGIES, RESPONSES
from tests.support.molecules import make

EXACT = Path(__file__).with_name("exact.json")


def solved(job, checkpoint):
    mol = make(job.atoms, job.basis, charge=job.charge, spin=job.spin, ecp=job.ecp)
    mol.max_memory = 12_000
    mf = mol.HF() if job.method == "hf" else mol.KS(xc=job.method)
    if job.grid is not None:
        mf.grids.level = job.grid
    if job.solvent:
        mf = mf.PCM()
        mf.with_solvent.set(method="C-PCM", eps=job.solvent, equilibrium_solvation=True)
    guess = mf.from_chk(str(checkpoint)) if checkpoint.exists() else None
    large = mol.nao > 300  # whose energy is noisy at 1e-11, and whose forces are not recorded
    mf.run(
        guess,
        conv_tol=1e-10,
        conv_tol_grad=1e-5 if large else 1e-6,
        conv_check=False,
        max_cycle=200,
    )
    assert mf.converged
    return mf


def in_small_blocks(block_loop, *arguments):
    return block_loop(*arguments, blksize=56 * 40)


def excitations(mf, job):
    """By diagonalising the whole of A and B, which no solver can get wrong."""
    filled, empty = mf.mo_coeff[:, mf.mo_occ > 0], mf.mo_coeff[:, mf.mo_occ == 0]
    gaps = mf.mo_energy[mf.mo_occ == 0] - mf.mo_energy[mf.mo_occ > 0, None]
    if job.triplets or job.solvent:  # which get_ab lacks
        response = mf.gen_response(singlet=not job.triplets, hermi=0)
        changes = 2 * np.einsum("pa,qi->iapq", empty, filled).reshape(
            gaps.size, *mf.get_ovlp().shape
        )
        a = (empty.T @ response(changes) @ filled).swapaxes(1, 2) + np.diag(gaps.ravel()).reshape(
            -1, *gaps.shape
        )
        assert job.tda
        return np.linalg.eigvalsh(a.reshape(gaps.size, -1))[: job.states]
    if job.method != "hf":  # or its orbital pairs on the grid would not fit the memory
        mf._numint.block_loop = partial(in_small_blocks, mf._numint.block_loop)
    a, b = (x.reshape(gaps.size, -1) for x in mf.TDA().get_ab())
    if job.tda:
        return np.linalg.eigvalsh(a)[: job.states]
    root = np.linalg.cholesky(a - b)
    return np.sqrt(np.linalg.eigvalsh(root.T @ (a + b) @ root)[: job.states])


def by_differences(mf, step=5e-3):
    """PySCF's own Hessian cannot move the grid."""
    mol, dm, slopes = mf.mol, mf.make_rdm1(), []
    for shift in step * np.eye(3 * mol.natm).reshape(-1, mol.natm, 3):
        ends = []
        for positions in (mol.atom_coords() + shift, mol.atom_coords() - shift):
            moved = mol.set_geom_(positions, unit="bohr", inplace=False).KS(xc=mf.xc)
            moved.run(dm, conv_tol=1e-11, conv_tol_grad=1e-7, conv_check=False)
            ends.append(moved.nuc_grad_method().set(grid_response=True).kernel())
        slopes.append((ends[0] - ends[1]) / (2 * step))
    hessian = np.reshape(slopes, (3 * mol.natm, -1))
    return (hessian + hessian.T).reshape(mol.natm, 3, mol.natm, 3).transpose(0, 2, 1, 3) / 2


def refined_krylov(product, wanted, *more, krylov=lib.krylov, **named):
    """PySCF's stops at a residual of 1e-4, which moves a soft mode by a wavenumber."""
    found = krylov(product, wanted, *more, **named)
    for _ in range(2):
        size = np.abs(left := wanted - found - product(found).reshape(wanted.shape)).max()
        found = found + size * krylov(product, left / size, *more, **named)
    return found


def results(job, checkpoint):
    mf = solved(job, checkpoint)
    moving = {"grid_response": True} if isinstance(mf, scf.hf.KohnShamDFT) else {}
    found = {"energy": mf.e_tot}
    if job.gradient:
        found["gradient"] = mf.nuc_grad_method().set(**moving).kernel().round(9).tolist()
    if job.states:
        found["states"] = excitations(mf, job).round(8).tolist()
    if job.frequencies:
        hessian = by_differences(mf) if moving else mf.Hessian().kernel()
        masses = mf.mol.atom_mass_list(mass_table=elements.COMMON_ISOTOPE_MASSES)
        modes = thermo.harmonic_analysis(mf.mol, hessian, imaginary_freq=False, mass=masses)
        found["frequencies"] = modes["freq_wavenumber"].round(3).tolist()
    return found


if __name__ == "__main__":
    lib.krylov = refined_krylov
    folder, known = Path(*sys.argv[1:2]), json.loads(EXACT.read_text()) if EXACT.exists() else {}
    for name, job in (RESPONSES | ENERGIES).items():
        if name not in known:
            known[name] = results(job, folder / f"{name}.chk")
            lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in known.items())
            EXACT.write_text("{\n" + ",\n".join(lines) + "\n}\n")
            print(name, known[name]["energy"], flush=True)
