"""Basis sets and core potentials by name, from PySCF's library or the Basis Set Exchange."""

import os
import re
import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

from pyscf import gto
from pyscf.data import elements

from lsfock_gpu.errors import InputError
from lsfock_gpu.molecule.nwchem import BasisFile, as_lines, parse_basis
from lsfock_gpu.molecule.text import quoted
from lsfock_gpu.options import misspelt
from lsfock_gpu.runtime.compatibility import unsupported_pyscf

# Other programs' names for the very same sets.
_ALIASES = {"def2svpp": "def2sv(p)", "vdzp": "grimmevdzp"}
# The Exchange has the calendar sets only with a tight d function, which only Al to Ar get.
_CALENDAR = re.compile(r"(jul|jun|may|apr|maug)ccpv([dtq])z")
_TIGHT_D = range(11, 19)
_NAME = re.compile(r"[\w+*(),./@\- ]{1,80}", re.A)
_POPLE = re.compile(r"(\d{3,4}\+{0,2}g)\((\d?[pdf])+(,(\d?[pdf])+)?\)")


def _key(name: str) -> str:
    return re.sub(r"[-_\s]", "", name.lower().replace("\u2013", "-").replace("\u2212", "-"))


@cache
def _exchange_names() -> dict[str, str]:
    from basis_set_exchange import api  # slow to load, and seldom needed

    return {_key(name): name for name in api.get_all_basis_names()}


def _resolve(name: str, what: str) -> str:
    """The name under which PySCF finds it, in its own library or in the Basis Set Exchange."""
    key, at, scheme = _key(name).partition("@")
    key = _CALENDAR.sub(r"\1ccpv(\2+d)z", _ALIASES.get(key, key))
    pople = _POPLE.fullmatch(key)
    if _NAME.fullmatch(key):
        if key in gto.basis.ALIAS or (pople and pople[1] in gto.basis.ALIAS):
            return key + at + scheme
        if key in (names := _exchange_names()):
            return names[key] + at + scheme
    if "gth" in key:
        raise InputError(f"the {what} {quoted(name)} needs GTH pseudopotentials. Use another.")
    hint = misspelt(key, {key: key for key in gto.basis.ALIAS} | _exchange_names())
    raise InputError(
        f"{quoted(name)} is neither a known {what} nor a file.{hint} "
        "Use a PySCF or Basis Set Exchange name, or a file in NWChem or Gaussian94 format."
    )


def _attempt(load: Callable[[str, str], Any], name: str, element: str) -> Any:
    """None where the library lacks the element. PySCF has many ways of saying so."""
    if os.path.isfile(name.partition("@")[0]):  # PySCF would read that file, with eval
        raise InputError(
            f"a file named {name} hides the library's. Give it as ./{name}, or move it."
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return load(name, element) or None
        except (RuntimeError, KeyError, OSError, AssertionError, TypeError, ValueError):
            return None


def _exchange_ecp(name: str, element: str) -> Any:
    from pyscf.gto.basis import bse

    if not hasattr(bse, "_ecp_basis"):
        raise unsupported_pyscf("it cannot take core potentials from the Basis Set Exchange")
    return bse._ecp_basis(bse.basis_set_exchange.get_basis(name, elements=element))[element]


def _own_ecp(name: str, element: str) -> Any:
    """The core potential that a named basis was made for."""
    name = name.partition("@")[0]
    if family := re.match(r"ccecp(?:he|reg|28|36)?|bfd", name):
        name = family[0]
    found = _attempt(gto.basis.load_ecp, name, element)
    standard_name, _ = gto.mole.bse_predefined_ecp(name, element)
    return found or (standard_name and _attempt(_exchange_ecp, standard_name, element))


def _from_exchange(name: str, element: str) -> BasisFile:
    from basis_set_exchange import api

    try:
        text = api.get_basis(_exchange_names()[_key(name)], [element], fmt="nwchem", header=False)
    except KeyError:
        return BasisFile()
    return parse_basis(as_lines(text, name))


def _minimally_augmented(element: str) -> Any:
    """def2-SVP and the diffuse shells of PySCF's ma-def2-SVP, which is really the (P) set."""
    plain, augmented = (_attempt(gto.basis.load, x, element) for x in ("def2svp", "madef2svp"))
    if not plain or not augmented:
        return None

    def is_diffuse(shell: list[Any]) -> bool:
        return all(shell[1][0] < 0.99 * row[0] for x in plain if x[0] == shell[0] for row in x[1:])

    return sorted(plain + list(filter(is_diffuse, augmented)), key=lambda shell: shell[0])


def named_basis(name: str, element: str) -> tuple[Any, Any]:
    """An element's shells and the core potential that they were made for; None for either."""
    if name.lower().startswith("unc-"):
        shells, ecp = named_basis(name[4:], element)
        return shells and gto.uncontract(shells), ecp
    known = _resolve(name, "basis set")
    if _CALENDAR.fullmatch(_key(name)) and elements.charge(element) in _TIGHT_D:
        return None, None
    if known == "madef2svp":
        return _minimally_augmented(element), _own_ecp("def2svp", element)
    if shells := _attempt(gto.basis.load, known, element):
        return shells, _own_ecp(known, element)
    found = _from_exchange(known, element)
    return found.basis.get(element), found.ecp.get(element)


def named_ecp(name: str, element: str) -> Any:
    known = _resolve(name, "core potential")
    return _own_ecp(known, element) or _from_exchange(known, element).ecp.get(element)
