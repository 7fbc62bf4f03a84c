"""A Hessian with all that its analysis needs, and the JSON file that keeps it."""

import json
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
from pyscf.data import elements

from lsfock_gpu.errors import InputError
from lsfock_gpu.spelling import option
from lsfock_gpu.store.files import check_writable, write_whole

_FORMAT, _VERSION = "lsfock-gpu Hessian", 1
_LARGEST = 1e9  # of any number
_SHAPES = {
    "positions": (-1, 3),
    "gradient": (-1, 3),
    "hessian": (-1, 3, -1, 3),
    "dipole_derivatives": (-1, 3, 3),
}


@dataclass(frozen=True)
class HessianRecord:
    """In atomic units."""

    method: str
    basis: str
    charge: int
    multiplicity: int
    energy: float
    atoms: list[str]  # symbols; a ghost's begins with "ghost-"
    positions: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray  # [atom, axis, atom, axis]
    dipole_derivatives: np.ndarray  # [atom, axis, axis of the dipole]
    isotopes: str | None = None  # those that the input named; earlier releases wrote none
    embedded: bool = False  # among point charges, so that it cannot move or turn freely

    @property
    def real(self) -> np.ndarray:
        """The numbers of the atoms that are no ghosts."""
        return np.flatnonzero([not label.startswith("ghost-") for label in self.atoms])


def _parsed(content: dict[str, Any]) -> HessianRecord:
    content.setdefault("isotopes", None)
    content.setdefault("embedded", False)
    values = {x.name: content[x.name] for x in fields(HessianRecord)}
    if not isinstance(values["isotopes"], str | None):
        raise ValueError("its isotopes are of the wrong kind")
    atoms = values["atoms"]
    kinds = {"method": str, "basis": str, "charge": int, "multiplicity": int, "embedded": bool}
    for name, kind in kinds.items():
        if type(values[name]) is not kind:
            raise ValueError(f"its {name} is of the wrong kind")
    if type(atoms) is not list or not {x.removeprefix("ghost-") for x in atoms} <= {
        *elements.ELEMENTS[1:]
    }:
        raise ValueError("it names an unknown element")
    for name, shape in (_SHAPES | {"energy": ()}).items():
        values[name] = array = np.array(values[name], float)
        if array.shape != tuple(len(atoms) if n < 0 else n for n in shape):
            raise ValueError(f"its {name} does not fit its atoms")
        if not (np.abs(array) < _LARGEST).all():
            raise ValueError(f"its {name} is out of range")
    values["energy"] = float(values["energy"])
    record = HessianRecord(**values)
    if not len(record.real) or not 0 < record.multiplicity < 1000:
        raise ValueError("it has no atoms, or no multiplicity")
    if len(np.unique(record.positions[record.real].round(2), axis=0)) < len(record.real):
        raise ValueError("two of its atoms are in one place")
    return record


def read_record(path: Path) -> HessianRecord:
    remedy = f"Name a file that {option('frequencies', True)} wrote to {option('hessian')}."
    if not path.is_file():
        raise InputError(f"there is no file {path}. {remedy}")
    try:
        content = json.loads(path.read_bytes())
        if content["format"] != _FORMAT:
            raise ValueError("it is of another format")
        if content["version"] == _VERSION:
            return _parsed(content)
    except (
        ValueError,
        TypeError,
        AttributeError,
        LookupError,
        OverflowError,
        RecursionError,
    ) as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else str(error)[:100]
        raise InputError(f"{path} is not a whole Hessian file ({cause}). {remedy}") from error
    raise InputError(f"{path} is from a later release. Upgrade lsfock-gpu.")


def check_destination(path: Path) -> None:
    """Before the work. Only an earlier Hessian may be replaced."""
    check_writable(path)
    if path.exists() and path.stat().st_size:
        with path.open("rb") as file:
            if _FORMAT.encode() not in file.read(200):
                raise InputError(
                    f"{path} is not a Hessian file, and would be replaced. "
                    f"Name another with {option('hessian')}."
                )


def write_record(path: Path, record: HessianRecord) -> None:
    content = {"format": _FORMAT, "version": _VERSION} | vars(record)
    write_whole(path, json.dumps(content, default=np.ndarray.tolist).encode() + b"\n", True)


def holds_another(path: Path, record: HessianRecord) -> bool:
    """Whether the file has anything but this Hessian, as an earlier run may have left it."""
    try:
        kept = read_record(path)
    except InputError:
        return True
    names = "method", "basis", "charge", "multiplicity", "atoms"
    is_alike = all(getattr(kept, x) == getattr(record, x) for x in names)
    return not is_alike or bool(np.abs(kept.hessian - record.hessian).max() > 1e-5)
