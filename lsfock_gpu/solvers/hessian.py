"""The analytic Hessian of a solved SCF, with the dipole's derivatives."""

from typing import Any, NamedTuple

import numpy as np
from pyscf import scf

from lsfock_gpu.gradients.block import Operator
from lsfock_gpu.hessians.functional import Grid, kernel_products
from lsfock_gpu.hessians.one_electron import dipole_derivatives, overlap_derivatives
from lsfock_gpu.hessians.orbitals import Orbitals
from lsfock_gpu.hessians.skeleton import Terms, skeleton
from lsfock_gpu.runtime.reporting import Reporter
from lsfock_gpu.solvers.response import Perturbations, relax
from lsfock_gpu.solvers.singles import Singles, coarse_grid, response_of
from lsfock_gpu.xc.moving_weights import OwnedPoints

_ERROR = 2e-6  # hartree per square bohr, from the response


class SecondDerivatives(NamedTuple):
    """In atomic units."""

    hessian: np.ndarray  # [atom, atom, axis, axis]
    dipole: np.ndarray  # [atom, axis, axis of the dipole]


def _terms(mf: Any, operators: list[Operator], moves: bool, dm: np.ndarray) -> Terms:
    terms = Terms([x for x in operators if x.exchange], None, None, None)
    if isinstance(mf, scf.hf.KohnShamDFT) and mf._numint.covers(mf.xc):
        moving = OwnedPoints.of(mf.grids, mf.mol) if moves else None
        grid = Grid(mf.grids.coords, mf.grids.weights, moving)
        terms = terms._replace(functional=mf._numint.functional(mf.xc), grid=grid)
    if solvent := getattr(mf, "with_solvent", None):
        from pyscf.solvent.hessian.pcm import analytical_grad_vmat

        getattr(solvent, "solved_for", lambda _: None)(dm)
        whole = np.asarray(analytical_grad_vmat(solvent, dm))
        terms = terms._replace(environment=lambda atoms: whole[atoms])
    return terms


def electronic_hessian(
    mf: Any,
    spins: list[Orbitals],
    operators: list[Operator],
    moves: bool,
    looser: float,
    reporter: Reporter,
) -> SecondDerivatives:
    """As PySCF's `hess_elec`. The grid `moves` with the atoms or not. For rank 0, within `lead`."""
    mol, team, size = mf.mol, mf.lsfock_team, 3 * mf.mol.natm
    dms, singles = np.array([x.density for x in spins]), Singles(spins, team.pool)
    terms = _terms(mf, operators, moves, dms.sum(0))
    grid_team = mf._numint.integrator.team_for(terms.functional) if terms.functional else team
    fixed = skeleton(team, grid_team, mol, spins, terms._replace(looser=looser), reporter)

    with mol.with_common_origin((0, 0, 0)):
        fields = singles.elements(np.array([mol.intor("int1e_r")] * len(spins)), whole=True)
    overlaps = (overlap_derivatives(mol, x.all, x.filled) for x in spins)
    given = Perturbations(
        [np.concatenate(x) for x in zip(fixed.fock, fields, strict=True)],
        [np.pad(x, ((0, 3), (0, 0), (0, 0))) for x in overlaps],
    )
    fixed.fock.clear()
    coarse, orbitals = (
        terms.functional and coarse_grid(mf, 0),
        {"mo_coeff": mf.mo_coeff, "mo_occ": mf.mo_occ},
    )
    kind = {"grids": coarse or mf.grids} if isinstance(mf, scf.hf.KohnShamDFT) else {}
    solvent = getattr(mf, "with_solvent", None)
    response = response_of(mf, solvent, hermi=1, **orbitals, **kind)
    derivatives, turns = relax(singles, response, given, _ERROR * looser, looser, reporter)
    if coarse:
        # The result is stationary, so the fine grid need only judge the solution.
        changes = np.ascontiguousarray(singles.densities(turns, True, np.float32).swapaxes(0, 1))
        for grids, sign in ((mf.grids, 1), (coarse, -1)):
            given_grid = mol, Grid(grids.coords, grids.weights, None), terms.functional, dms
            derivatives += sign * grid_team.add_up(kernel_products, *given_grid, changes)[0]

    hessian = fixed.hessian + derivatives[:size, :size].reshape(fixed.hessian.shape)
    hessian = (hessian + hessian.transpose(2, 3, 0, 1)) / 2
    dipole = dipole_derivatives(mol, dms.sum(0)) - derivatives[:size, size:]
    return SecondDerivatives(hessian.transpose(0, 2, 1, 3).copy(), dipole.reshape(-1, 3, 3))
