"""What a store holds, as a small JSON file that carries its own checksum."""

import hashlib
import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from lsfock_gpu.errors import DamageError, InputError
from lsfock_gpu.store import format as fmt

MANIFEST = "lsfock-store.json"
_FORMAT = "lsfock-gpu store"
_MOST_BYTES = 1 << 26


def _digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:32]


@dataclass(frozen=True)
class Identity:
    """All that the integrals depend on, and last, words for people."""

    geometry: str
    basis: str
    cartesian: bool
    omega: float
    threshold: float
    basis_functions: int
    formula: str
    basis_name: str
    far_field: bool = False  # far blocks are left out, or for a wanted store may be

    @property
    def digest(self) -> str:
        return _digest([self.geometry, self.basis, self.cartesian, self.omega, self.threshold])

    def differences(self, wanted: "Identity") -> list[str]:
        def versus(here: Any, there: Any, otherwise: str = "") -> str:
            return f"{here} in the store, {there} here" if here != there else otherwise

        kinds = ["Cartesian" if item.cartesian else "spherical" for item in (self, wanted)]
        found = {
            "geometry": versus(self.formula, wanted.formula, "other coordinates"),
            "basis": versus(self.basis_name, wanted.basis_name, "other functions on its atoms"),
            "cartesian": versus(*kinds),
            "omega": versus(self.omega, wanted.omega),
            "threshold": versus(self.threshold, wanted.threshold),
        }
        names = {"cartesian": "kind of basis functions", "omega": "range separation"}
        left_out = self.far_field and not wanted.far_field
        return ["far field (left out of the store, off here)"] * left_out + [
            f"{names.get(name, name)} ({text})"
            for name, text in found.items()
            if getattr(self, name) != getattr(wanted, name)
        ]


@dataclass(frozen=True)
class Manifest:
    identity: Identity
    plan: str  # its digest
    slabs: int
    domains: int
    kept: list[list[int]] | None = None  # [start, end) of the slabs on disk; None until finished

    def expected(self) -> set[int]:
        return {n for start, end in self.kept or () for n in range(start, end)}

    @property
    def version(self) -> int:
        return fmt.VERSION if self.identity.far_field else 1

    def to_bytes(self) -> bytes:
        content: dict[str, Any] = {"format": _FORMAT, "version": self.version, **asdict(self)}
        if self.version == 1:
            del content["identity"]["far_field"]
        return json.dumps(content | {"checksum": _digest(content)}, indent=1).encode() + b"\n"


def as_runs(numbers: set[int]) -> list[list[int]]:
    starts = sorted(n for n in numbers if n - 1 not in numbers)
    ends = sorted(n + 1 for n in numbers if n + 1 not in numbers)
    return [list(run) for run in zip(starts, ends, strict=True)]


def read_manifest(folder: Path) -> Manifest:
    try:
        with (folder / MANIFEST).open("rb") as file:
            content = json.loads(file.read(_MOST_BYTES))
        if content["format"] == _FORMAT and content["version"] > fmt.VERSION:
            raise InputError(
                f"the store {folder} has format version {content['version']}, and this release "
                f"reads up to version {fmt.VERSION}. Upgrade lsfock-gpu, or name another folder."
            )
        if content.pop("checksum") != _digest(content):
            raise DamageError(f"{MANIFEST} fails its checksum")
        identity = Identity(**content["identity"])
        manifest = Manifest(identity, *(content[n] for n in ("plan", "slabs", "domains", "kept")))
        in_range = all(0 <= start < end <= manifest.slabs for start, end in manifest.kept or ())
        whole = {type(n) for run in manifest.kept or () for n in run} <= {int}
        if not (in_range and whole and manifest.slabs < 10**7 and 0 < manifest.domains < 1 << 16):
            raise DamageError(f"{MANIFEST} has sizes out of range")
    except InputError:
        raise
    except FileNotFoundError as error:
        raise DamageError(f"{MANIFEST} is missing") from error
    except (OSError, ValueError, TypeError, KeyError, RecursionError) as error:
        raise DamageError(f"{MANIFEST} cannot be read") from error
    return manifest
