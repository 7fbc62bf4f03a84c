"""PySCF's `Grids`, with our weights behind `build`."""

from typing import Any

from pyscf.dft import gen_grid

from lsfock_gpu.adapter.copying import shared_view
from lsfock_gpu.adapter.patches import is_patched
from lsfock_gpu.runtime.team import Team
from lsfock_gpu.xc.becke import build_grid, knows_scheme


class FastGrids(gen_grid.Grids):
    """The same points and weights. Other schemes than Becke's and Stratmann's go to PySCF."""

    __slots__ = ("_team",)  # apart from the attributes, which the original shares
    _team: Team

    def build(
        self, mol: Any = None, with_non0tab: bool = False, sort_grids: bool = True, **kwargs: Any
    ) -> "FastGrids":
        mol = self.mol if mol is None else mol
        if not is_ours(self) or not knows_scheme(self, mol):
            return super().build(mol, with_non0tab, sort_grids, **kwargs)
        team = getattr(self, "_team", None) or Team()  # a copy has none
        # Built aside, since a copy of the solver in another thread may be reading this one.
        built = build_grid(self, mol, team.pool, sort_grids, **kwargs)
        if with_non0tab:
            built.screen_index = built.non0tab = built.make_mask(mol, built.coords)
        self.__dict__.update(vars(built))
        return self


def is_ours(grids: Any) -> bool:
    return type(grids) in (gen_grid.Grids, FastGrids) and not is_patched(grids, "get_partition")


def fast_grids(grids: Any, team: Team) -> Any:
    """A script's own kind of grid stays as it is."""
    if type(grids) is gen_grid.Grids:
        grids = shared_view(grids, FastGrids)
    if type(grids) is FastGrids:
        grids._team = team
    return grids
