"""The errors that users see. Each message names a cause and a remedy."""


class LsfockError(Exception):
    """The machine or a store failed. All of this package's errors derive from it."""

    exit_status = 1


class InputError(LsfockError, ValueError):
    """A file, molecule or option cannot be used as given."""

    exit_status = 2


class DamageError(LsfockError):
    """Stored data failed a check."""


class BreakdownError(LsfockError):
    """An SCF could not go on."""


class DeviceError(LsfockError):
    """A GPU, its driver or one of its libraries failed. The store is not to blame."""


class StageError(DeviceError):
    """One stage cannot be trusted to the GPU, though the others may."""
