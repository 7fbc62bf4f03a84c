"""The private names of PySCF that we cannot do without."""

from collections.abc import Iterable

from lsfock_gpu.errors import LsfockError

MOLECULE_NAMES = "_atm", "_bas", "_env", "_ecp"
SOLVER_NAMES = "_finalize", "_transfer_attrs_", "_is_mem_enough"


def unsupported_pyscf(change: str) -> LsfockError:
    import pyscf

    return LsfockError(
        f"PySCF {pyscf.__version__} does not work with this release: {change}. "
        "Upgrade lsfock-gpu, or run pip install 'pyscf==2.15.*'."
    )


def require_names(owner: object, names: Iterable[str]) -> None:
    for name in names:
        if not hasattr(type(owner), name) and name not in vars(owner):
            raise unsupported_pyscf(f"its {type(owner).__name__} has no {name}")
