"""Put our quadrature behind a Kohn-Sham object. Imported only for one."""

from typing import Any

import numpy as np
from pyscf.dft import libxc, numint
from pyscf.scf import ghf, uhf

from lsfock_gpu.adapter.carrier import Carrier
from lsfock_gpu.adapter.copying import shared_view
from lsfock_gpu.adapter.grids import FastGrids, fast_grids
from lsfock_gpu.adapter.numint import FastNumInt
from lsfock_gpu.adapter.patches import is_patched
from lsfock_gpu.methods.libxc_flags import check_functional
from lsfock_gpu.runtime.compatibility import require_kohn_sham_names
from lsfock_gpu.runtime.team import Team
from lsfock_gpu.terms.functional import LocalFunctional, NonLocalFunctional
from lsfock_gpu.terms.term import Term
from lsfock_gpu.xc.becke import count_points
from lsfock_gpu.xc.increments import bytes_per_point

GRIDS = "grids", "nlcgrids", "second_grids"


def use_our_quadrature(mf: Any, team: Team, carrier: Carrier) -> None:
    """Two-component objects and a script's own `_numint` stay as they are."""
    require_kohn_sham_names(mf)
    if type(mf._numint) in (numint.NumInt, FastNumInt) and not isinstance(mf, ghf.GHF):
        mf._numint = FastNumInt.beside(mf._numint, team, carrier)
        _use_our_grids(mf)


def _use_our_grids(mf: Any) -> None:
    for name in GRIDS:
        if (grids := getattr(mf, name, None)) is not None:
            setattr(mf, name, fast_grids(grids, mf._numint.integrator.team))


def use_plain_quadrature(mf: Any) -> None:
    for name in ("_numint", *GRIDS):
        if type(ours := getattr(mf, name, None)) in (FastNumInt, FastGrids):
            setattr(mf, name, shared_view(ours, type(ours).__bases__[0]))


def build_grids(mf: Any, mol: Any, dm: Any) -> None:
    """Before PySCF does, which would add a mask that only its own quadrature needs."""
    if type(mf._numint) is not FastNumInt:
        return
    if isinstance(mf.xc, str) and mf._numint.libxc is libxc and "eval_xc" not in vars(mf._numint):
        check_functional(mf.xc, mf.xc.lower())
    _use_our_grids(mf)
    if is_patched(mf, "initialize_grids"):
        return
    ndim = getattr(dm, "ndim", 0)
    total = dm if ndim == 2 else np.sum(dm, 0) if ndim == 3 and isinstance(mf, uhf.UHF) else None
    for grids in (mf.grids, mf.nlcgrids)[: 1 + bool(mf.do_nlc())]:
        if grids.coords is None and type(grids) is FastGrids:
            mf._numint.initialize_grid(mol, grids, total, mf.small_rho_cutoff)


def has_grid_terms(mf: Any) -> bool:
    """Whether `grid_terms` has all that PySCF would put on a grid."""
    own = mf._numint
    return type(own) is FastNumInt and own.covers("lda" if own._xc_type(mf.xc) == "HF" else mf.xc)


def terms_on(mf: Any, mol: Any, grids: list) -> list[Term]:
    """`grids` has VV10's too, if that is needed."""
    own, terms = mf._numint, list[Term]()
    if own.covers(mf.xc):
        terms.append(LocalFunctional(mol, own.integrator, grids[0], own.functional(mf.xc)))
    if mf.do_nlc():
        parameters = own.nlc_coeff(mf.xc if own.is_nlc(mf.xc) else mf.nlc)
        terms.append(NonLocalFunctional(mol, own.integrator, grids[1], parameters))
    return terms


def grid_terms(mf: Any, dms: np.ndarray) -> list[Term]:
    """On the object's own grids, which are built now."""
    if not has_grid_terms(mf):
        return []
    build_grids(mf, mf.mol, dm := dms[0] if len(dms) == 1 else dms)
    if mf.grids.coords is None or (mf.do_nlc() and mf.nlcgrids.coords is None):
        mf.initialize_grids(mf.mol, dm)
    return terms_on(mf, mf.mol, [mf.grids, mf.nlcgrids])


def grid_bytes(mf: Any, spins: int) -> int:
    grids = [mf.grids, mf.nlcgrids][: 1 + bool(mf.do_nlc())]
    return sum(bytes_per_point(spins) * count_points(each, mf.mol) for each in grids)
