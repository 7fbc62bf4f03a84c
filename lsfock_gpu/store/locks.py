"""Advisory locks, which the kernel releases when their process dies."""

import fcntl
import os
from pathlib import Path


class Lock:
    def __init__(self, path: Path, flags: int = os.O_RDONLY) -> None:
        self.descriptor = -1
        self.descriptor = os.open(path, flags, 0o666)

    def take(self, shared: bool = False, wait: bool = False) -> bool:
        mode = (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | (0 if wait else fcntl.LOCK_NB)
        try:
            fcntl.flock(self.descriptor, mode)
        except BlockingIOError:
            return False
        except OSError:
            # A file system without locks. Files are replaced whole and checked, so work may be
            # done twice but is never wrong.
            pass
        return True

    def close(self) -> None:
        if self.descriptor >= 0:
            os.close(self.descriptor)
            self.descriptor = -1

    __del__ = close
