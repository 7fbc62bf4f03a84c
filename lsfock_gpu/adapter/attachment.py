"""What `apply` attaches to a PySCF object. Its copies, scanners and wrappers share it."""

from dataclasses import dataclass, field
from typing import Any

from pyscf.lib import logger

from lsfock_gpu.adapter.carrier import Carrier
from lsfock_gpu.fock.registry import StoreRegistry
from lsfock_gpu.runtime.reporting import Reporter


class PyscfLog(Reporter):
    """Follows an object's `verbose` and `stdout`, without keeping the object alive."""

    def __init__(self, log: logger.Logger) -> None:
        self.log = log

    def __reduce__(self) -> tuple:
        return PyscfLog, (None,)  # a stream cannot be pickled; the log is renewed before each use

    def note(self, message: str) -> None:
        self.log.note("%s", message)

    def warn(self, message: str) -> None:
        self.log.warn("%s", message)


@dataclass(frozen=True)
class Attachment:
    registry: StoreRegistry
    algorithm: str
    refine: bool
    log: PyscfLog
    carrier: Carrier = field(default_factory=Carrier)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"carrier": Carrier()} | state)  # older pickles have none
