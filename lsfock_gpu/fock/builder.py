"""The public way to J and K."""

from typing import Any

from pyscf import gto

from lsfock_gpu.fock.choice import offload_stages
from lsfock_gpu.fock.from_store import StoredIntegrals
from lsfock_gpu.fock.store_plan import without_coarse_store
from lsfock_gpu.options import Options
from lsfock_gpu.runtime.ranks import ranks_of
from lsfock_gpu.runtime.reporting import Reporter
from lsfock_gpu.runtime.team import Team


class FockBuilder:
    """Stores a molecule's integrals once, then contracts them with any number of densities.

    The options are `threshold`, `screening`, `scratch`, `store`, `overwrite`, `cache`,
    `gpu_cache`, `disk`, `device`, `threads` and `far_field`, as on the command line. The molecule
    is taken as it is now, with its `omega`. With an mpi4py `comm`, every rank makes every call.
    """

    def __init__(self, mol: gto.Mole, *, comm: Any = None, **options: Any) -> None:
        ranks = ranks_of(comm)
        mol, parsed = ranks.broadcast(mol), Options.parse(**options)
        parsed = parsed if ranks.size > 1 else without_coarse_store(mol, parsed, Reporter())
        self._team = Team(ranks, parsed.threads)
        offload_stages(self._team, parsed, Reporter())
        with self._team.governing():
            self._stored = StoredIntegrals(mol, parsed, self._team, Reporter())

    def jk(
        self, dm: Any, hermi: int = 1, with_j: bool = True, with_k: bool = True
    ) -> tuple[Any, Any]:
        """J and K of one matrix or a stack, as `pyscf.scf.hf.get_jk`; None for one not asked for.

        J[k,l] = sum (ij|kl) D[j,i] and K[i,l] = sum (ij|kl) D[j,k]. Densities may be complex
        or non-symmetric. With `comm`, rank 0's density counts and every rank gets the result.
        """
        return self._team.lead(
            lambda: self._stored.jk(dm, hermi, bool(with_j), bool(with_k)),
            self._stored.serve,
        )

    def close(self) -> None:
        """Free the memory and remove a scratch store. This also happens when the object goes."""
        self._stored.close()

    def __enter__(self) -> "FockBuilder":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
