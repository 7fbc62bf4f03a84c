"""A job's method, from which comes the Hamiltonian at each geometry.

PySCF's object serves as its description here: of the grid, the solvent, X2C and the guess.
"""

import numpy as np
from pyscf import gto, scf

from lsfock_gpu.adapter import translation
from lsfock_gpu.adapter.entry import attach
from lsfock_gpu.fock.registry import StoreRegistry
from lsfock_gpu.jobs.frequencies import reserve_memory
from lsfock_gpu.jobs.job import Job
from lsfock_gpu.jobs.orbitals import named_guess
from lsfock_gpu.methods.environment import with_solvent, with_x2c
from lsfock_gpu.methods.libxc_flags import check_functional
from lsfock_gpu.methods.mean_field import grid_name, make_method
from lsfock_gpu.properties.excitations import check_excitations
from lsfock_gpu.runtime.reporting import Reporter
from lsfock_gpu.runtime.threads import ThreadPool
from lsfock_gpu.scf.solution import Guess, Solution
from lsfock_gpu.terms.hamiltonian import Hamiltonian

_LOOSE_GRIDS = {1000.0: 1, 100.0: 2}  # the level that goes with so much looser a step


class Method:
    """Bad input is refused by the constructor."""

    def __init__(self, job: Job, mol: gto.Mole, reporter: Reporter) -> None:
        mf, self.name = make_method(mol, job.method, job.grid, reporter, job.convergence == "tight")
        self._job, self._reporter = job, reporter
        self.spin, self.exchange = translation.spin_of(mf), translation.exact_exchange(mf)
        self.has_grid, responds = (
            isinstance(mf, scf.hf.KohnShamDFT),
            job.frequencies or job.excited_states,
        )
        if self.has_grid and responds:
            check_functional(mf.xc, job.method.lower(), with_response=True)
        self.grid = grid_name(mf.grids) if self.has_grid else None
        if job.excited_states:
            check_excitations(mol, self.spin, job.excited_states, job.triplets)
        if job.x2c:
            mf, self.name = with_x2c(mf), f"{self.name} X2C"
        if job.solvent is not None:
            mf, model = with_solvent(mf, job.solvent, job.solvent_model or "cpcm")
            self.name += f" {model}"
        mf.init_guess = named_guess(job.guess, mol, self.has_grid) or mf.init_guess
        needs = translation.scf_needs(mf)
        later = reserve_memory(mol, needs.spins) if job.frequencies else 0
        self.needs, self._mf = needs._replace(later_bytes=later, response=bool(responds)), mf

    def prepare(
        self, mol: gto.Mole, registry: StoreRegistry, dms: np.ndarray | None, looser: float = 1.0
    ) -> tuple[Hamiltonian, Guess]:
        """Opens the store. Without `dms`, the SCF starts from the job's named guess."""
        integrals = registry.integrals_for(mol, self.needs._replace(looser=looser), self._reporter)
        mf = attach(translation.moved_copy(self._mf, mol), registry, self._job.algorithm, False)
        if solvent := vars(mf).get("with_solvent"):
            solvent.pool = registry.team.pool
        if self.has_grid and looser in _LOOSE_GRIDS:
            level = _LOOSE_GRIDS[looser] + (mf._numint._xc_type(mf.xc) == "MGGA")
            if mf.grids.level > level or (mf.grids.atom_grid and not self._job.grid):
                mf.grids.set(level=level, atom_grid={})
        return translation.prepare(mf, integrals, dms)

    def dipole(self, solution: Solution) -> np.ndarray:
        """In atomic units, about the origin."""
        mf = translation.moved_copy(self._mf, solution.mol)  # X2C changes the operator too
        return mf.dip_moment(solution.mol, solution.spin_densities, unit="au", verbose=0)

    def seconds_on_grid(self, pool: ThreadPool) -> float:
        """Predicted, of one cycle."""
        if not self.has_grid:
            return 0.0
        from lsfock_gpu.xc.forecast import seconds_per_matrix

        mf = self._mf
        grids = mf.grids, mf.nlcgrids if mf.do_nlc() else None
        return seconds_per_matrix(mf.mol, mf._numint, mf.xc, grids, self.needs.spins, pool)
