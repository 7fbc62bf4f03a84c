"""How the library tells its caller what is going on, without printing."""

import logging
from contextlib import AbstractContextManager, nullcontext

_log = logging.getLogger("lsfock_gpu")
_log.addHandler(logging.NullHandler())


class Reporter:
    """Sends messages to the `lsfock_gpu` logger. Any thread may call it."""

    def note(self, message: str) -> None:
        _log.info(message)

    def warn(self, message: str) -> None:
        _log.warning(message)

    def progress(self, task: str, fraction: float) -> None:
        """A task starts with fraction 0 and ends with exactly 1."""

    def only(self, task: str) -> AbstractContextManager[object]:
        """Meanwhile, the progress of other tasks is not shown."""
        return nullcontext()

    def busy(self, task: str) -> AbstractContextManager[object]:
        """Around a long step that cannot tell how far it is."""
        return nullcontext()
