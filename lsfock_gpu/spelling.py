"""How a message names an option: as a keyword to a script, and as a flag on the command line."""

_as_flags = False


def use_flags(wanted: bool = True) -> None:
    """For the command line, which has its process to itself."""
    global _as_flags
    _as_flags = wanted


def option(name: str, value: object = None) -> str:
    """`name` is the keyword. A switch has the value True."""
    if _as_flags:
        flag = "--" + name.replace("_", "-")
        return flag if value is None or value is True else f"{flag} {value}"
    return name if value is None else f"{name}={value!r}"
