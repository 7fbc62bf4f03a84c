"""Temporary stores, removed at exit or else by the next run."""

import os
import secrets
import socket
import tempfile
import weakref
from contextlib import suppress
from pathlib import Path

from lsfock_gpu.store.files import PARTIAL_NAME, SLAB_NAME
from lsfock_gpu.store.locks import Lock

_OWNER = "lsfock-owner.lock"
_live: weakref.WeakSet["Scratch"] = weakref.WeakSet()


def _prefix() -> str:
    # Locks may not reach across hosts that share a file system, so each clears only its own.
    return f"lsfock-scratch-{socket.gethostname()}-"


def _remove(folder: Path) -> None:
    with suppress(OSError):
        # Renamed first, so that a thread still writing cannot add files behind our back.
        folder = folder.rename(folder.with_name(_prefix() + secrets.token_hex(4)))
        for name in os.listdir(folder):
            if SLAB_NAME.fullmatch(name) or PARTIAL_NAME.fullmatch(name):
                (folder / name).unlink(missing_ok=True)
        (folder / _OWNER).unlink(missing_ok=True)
        folder.rmdir()


def _release(folder: Path, lock: Lock, process: int) -> None:
    if os.getpid() == process:  # a forked child does not own it
        _remove(folder)
    lock.close()


def clear_abandoned(parent: Path) -> None:
    """Remove the scratch stores whose process has died."""
    with suppress(OSError):
        for name in os.listdir(parent):
            folder = parent / name
            if name.startswith(_prefix()) and not folder.is_symlink():
                with suppress(OSError):
                    if Lock(folder / _OWNER, os.O_RDWR).take():
                        _remove(folder)


class Scratch:
    def __init__(self, parent: Path) -> None:
        parent.mkdir(parents=True, exist_ok=True)
        self.folder = Path(tempfile.mkdtemp(prefix=_prefix(), dir=parent))
        # The lock gets its name once it is held, or another run could take it for abandoned.
        unnamed = self.folder / f"lsfock-{secrets.token_hex(8)}.partial"
        lock = Lock(unnamed, os.O_RDWR | os.O_CREAT)
        lock.take()
        self._release = weakref.finalize(self, _release, self.folder, lock, os.getpid())
        unnamed.rename(self.folder / _OWNER)
        _live.add(self)

    def close(self) -> None:
        self._release()


def remove_all() -> None:
    """For a process that is about to exit without unwinding."""
    for scratch in list(_live):
        scratch.close()
