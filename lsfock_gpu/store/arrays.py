"""Named arrays in one checksummed file: a NumPy .npz followed by its SHA-256."""

import hashlib
import io
import zipfile
from pathlib import Path

import numpy as np

from lsfock_gpu.errors import DamageError

_SEAL_BYTES = 32


def to_bytes(arrays: dict[str, np.ndarray], compress: bool) -> bytes:
    buffer = io.BytesIO()
    (np.savez_compressed if compress else np.savez)(buffer, allow_pickle=False, **arrays)
    return buffer.getvalue() + hashlib.sha256(buffer.getbuffer()).digest()


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    try:
        data = path.read_bytes()
        if hashlib.sha256(data[:-_SEAL_BYTES]).digest() != data[-_SEAL_BYTES:]:
            raise DamageError(f"{path.name} fails its checksum")
        with np.load(io.BytesIO(data[:-_SEAL_BYTES]), allow_pickle=False) as arrays:
            return dict(arrays)
    except FileNotFoundError as error:
        raise DamageError(f"{path.name} is missing") from error
    except (OSError, ValueError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise DamageError(f"{path.name} cannot be read") from error
