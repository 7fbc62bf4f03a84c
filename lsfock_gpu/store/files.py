"""Slab files: unbuffered reads and writes, and files that appear whole or not at all."""

import errno
import os
import re
import secrets
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from lsfock_gpu.errors import DamageError, InputError
from lsfock_gpu.store import format as fmt
from lsfock_gpu.store.slab import Header, Label, RemoteSlab, Slab

SLAB_NAME = re.compile(r"lsfock-(\d{7})\.slab", re.ASCII)
PARTIAL_NAME = re.compile(r"lsfock-[0-9a-f]{16}\.partial")
_DIRECT = getattr(os, "O_DIRECT", 0)


def check_writable(path: Path) -> None:
    """For a file that a user names. Permissions alone do not tell, so it is tried."""
    try:
        if path.is_dir() or (path.exists() and not (path.is_file() and os.access(path, os.W_OK))):
            raise PermissionError
        tempfile.TemporaryFile(dir=Path(os.path.realpath(path)).parent).close()
    except OSError as error:
        raise InputError(
            f"cannot write {path}. Name a file in a folder that exists and is writable."
        ) from error


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A name to write to, which becomes `path` in one step if the block succeeds."""
    path = Path(os.path.realpath(path)) if path.is_symlink() else path
    partial = path.with_name(f"lsfock-{secrets.token_hex(8)}.partial")
    try:
        yield partial
        partial.replace(path)
    finally:
        with suppress(OSError):
            partial.unlink()


def write_whole(path: Path, data: bytes, sync: bool) -> None:
    with replacing(path) as partial, partial.open("wb") as file:
        file.write(data)
        file.flush()
        if sync:
            os.fsync(file.fileno())


def read_header(path: Path) -> tuple[Header, Label]:
    try:
        with path.open("rb", buffering=0) as file:
            header, label = Header.from_page(file.read(fmt.PAGE))
            size = os.fstat(file.fileno()).st_size
    except OSError as error:
        raise DamageError(f"it cannot be read ({error.strerror})") from error
    if size != header.file_bytes:
        raise DamageError(f"it has {size} bytes instead of {header.file_bytes}")
    return header, label


def slab_numbers(folder: Path) -> list[int]:
    return sorted(int(m[1]) for m in map(SLAB_NAME.fullmatch, os.listdir(folder)) if m)


def slab_path(folder: Path, number: int) -> Path:
    return folder / f"lsfock-{number:07d}.slab"


class SlabFiles:
    """The slabs of one plan in one folder, a file each."""

    def __init__(self, folder: Path, identity: str, plan: str) -> None:
        self.folder, self._names = folder, (identity, plan)
        self.unbuffered = bool(_DIRECT)  # until the file system refuses

    def path(self, number: int) -> Path:
        return slab_path(self.folder, number)

    def header(self, number: int) -> Header:
        header, label = read_header(self.path(number))
        if label != Label(*self._names, number):
            raise DamageError("it belongs to another store or place")
        return header

    def _transfer(
        self, path: Path, flags: int, move: Callable[..., int], data: np.ndarray, offset: int
    ) -> int:
        unbuffered, done = self.unbuffered, 0
        try:
            descriptor = os.open(path, flags | _DIRECT * unbuffered, 0o666)
            try:
                while done < len(data) and (more := move(descriptor, [data[done:]], offset + done)):
                    done += more
                    if unbuffered and done % fmt.PAGE:  # the end of a short file, or of the disk
                        break
            finally:
                os.close(descriptor)
        except OSError as error:
            if not unbuffered or error.errno not in (errno.EINVAL, errno.EOPNOTSUPP):
                raise
            self.unbuffered = False
            return self._transfer(path, flags, move, data, offset)
        return done

    def read(self, number: int, image: np.ndarray) -> None:
        """Fill a page-aligned image, except for its header page."""
        self.read_body(self.path(number), image[fmt.PAGE :])

    def read_body(self, path: Path, body: np.ndarray) -> None:
        try:
            done = self._transfer(path, os.O_RDONLY, os.preadv, body, fmt.PAGE)
        except OSError as error:
            raise DamageError(f"it cannot be read ({error.strerror})") from error
        if done != len(body):
            raise DamageError("it is too short")

    def write(self, number: int, slab: Slab | RemoteSlab) -> None:
        """No fsync: if power fails first, the checksums show it and the slab is made again."""
        page = slab.header.to_page(Label(*self._names, number))
        with replacing(self.path(number)) as partial:
            if not isinstance(slab, Slab):
                partial.write_bytes(page)
                if slab.write_body(partial):
                    return
            image = slab.on_host().image
            image[: fmt.PAGE] = np.frombuffer(page, np.uint8)
            if self._transfer(partial, os.O_WRONLY | os.O_CREAT, os.pwritev, image, 0) != len(
                image
            ):
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def same_file(a: Path, b: Path) -> bool:
    return a.resolve() == b.resolve() or (a.exists() and b.exists() and a.samefile(b))
