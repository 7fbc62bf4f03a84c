"""Named arrays in one checksummed file: a NumPy .npz followed by its SHA-256."""

import hashlib
import io
import zipfile
from pathlib import Path
from typing import BinaryIO

import numpy as np

from lsfock_gpu.errors import DamageError

_SEAL_BYTES, _PIECE = 32, 1 << 22


def to_bytes(arrays: dict[str, np.ndarray], compress: bool) -> bytes:
    buffer = io.BytesIO()
    (np.savez_compressed if compress else np.savez)(buffer, allow_pickle=False, **arrays)
    return buffer.getvalue() + hashlib.sha256(buffer.getbuffer()).digest()


def _digest(file: BinaryIO, size: int) -> bytes:
    digest = hashlib.sha256()
    file.seek(0)
    for start in range(0, size, _PIECE):
        digest.update(file.read(min(_PIECE, size - start)))
    return digest.digest()


def write_arrays(path: Path, arrays: dict[str, np.ndarray]) -> None:
    """As `to_bytes`, without a copy of them in memory."""
    with path.open("w+b") as file:
        np.savez(file, allow_pickle=False, **arrays)
        file.write(_digest(file, file.tell()))


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    try:
        with path.open("rb") as file:
            if _digest(file, path.stat().st_size - _SEAL_BYTES) != file.read():
                raise DamageError(f"{path.name} fails its checksum")
            file.seek(0)
            with np.load(file, allow_pickle=False) as arrays:
                return dict(arrays)
    except FileNotFoundError as error:
        raise DamageError(f"{path.name} is missing") from error
    except (OSError, ValueError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise DamageError(f"{path.name} cannot be read") from error
