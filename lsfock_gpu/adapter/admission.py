"""Which PySCF objects `apply` takes. What it would get wrong, it refuses by name."""

from collections.abc import Iterable
from typing import Any

from pyscf.scf import ghf, hf, uhf

from lsfock_gpu.adapter.patches import is_patched
from lsfock_gpu.errors import InputError
from lsfock_gpu.runtime.compatibility import require_solver_names
from lsfock_gpu.slabs.specification import check_molecule

_RELATIVISTIC = "For scalar relativity use mf.sfx2c1e(), and for spin-orbit scf.GHF(mol).x2c1e()"
_FITTING = "pyscf.df.df_jk"
# By the module that a class of the object comes from.
_REFUSED = {
    _FITTING: "a density-fitted object. Leave out density_fit(), or call undo_df() first",
    "pyscf.sgx.sgx": "an object with seminumerical exchange. Leave out sgx_fit()",
    "pyscf.scf.dhf": f"a four-component object. {_RELATIVISTIC}",
}
_PLAIN_JK = {f"pyscf.scf.{name}" for name in ("hf", "uhf", "rohf", "ghf")} | {_FITTING}


def _comes_from(classes: Iterable[type], module: str) -> bool:
    return any(cls.__module__ == module and "get_jk" in vars(cls) for cls in classes)


def is_fitted(mf: Any, below: type | None = None) -> bool:
    """Whether it has density fitting; with `below`, from before that class was mixed in."""
    classes = type(mf).__mro__
    return _comes_from(classes[classes.index(below) if below else 0 :], _FITTING)


def inner_solver(mf: Any) -> Any:
    """A second-order solver takes its energy from the first-order one that it holds."""
    inner = vars(mf).get("_scf")
    return inner if isinstance(inner, hf.SCF) else mf


def check_solver(mf: Any) -> None:
    if not isinstance(mf, hf.SCF):
        raise InputError(f"apply() takes a PySCF mean-field object, not {type(mf).__name__}.")
    require_solver_names(mf)
    if hasattr(type(mf.mol), "lattice_vectors") or mf.mol.natm:  # a scanner may start with none
        check_molecule(mf.mol)
    inner = inner_solver(mf)  # density fitting of the orbital Hessian alone changes no result
    for module, reason in _REFUSED.items():
        if _comes_from(type(inner).__mro__, module):
            raise InputError(f"apply() cannot use {reason}.")
    if not isinstance(mf, hf.RHF | uhf.UHF | ghf.GHF):
        raise InputError(
            "apply() takes RHF, UHF, ROHF, GHF and their Kohn-Sham forms only, not spinor objects "
            f"such as scf.X2C(mol). {_RELATIVISTIC}."
        )
    for solver in (mf, inner):
        if vars(solver).keys() & {"get_jk", "get_veff"}:
            raise InputError(
                "apply() cannot use an object with its own get_jk or get_veff. Remove it."
            )
        for cls in type(solver).__mro__:
            known = cls.__module__ in _PLAIN_JK or cls.__module__.startswith("lsfock_gpu.")
            if "get_jk" in vars(cls) and not known:
                raise InputError(
                    f"apply() cannot use {cls.__name__}, which has its own get_jk. "
                    "Call a FockBuilder's jk from that method instead."
                )
        if is_patched(solver, "get_jk"):
            raise InputError(
                "apply() cannot use the get_jk that has been put on PySCF's class. Remove it."
            )
