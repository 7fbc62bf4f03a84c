"""Basis sets and core potentials by name or from a file."""

import os
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pyscf import gto
from pyscf.data import elements

from lsfock_gpu.errors import InputError
from lsfock_gpu.molecule.nwchem import read_basis_file
from lsfock_gpu.molecule.text import quoted
from lsfock_gpu.options import nearest
from lsfock_gpu.runtime.compatibility import unsupported_pyscf

ByElement = dict[str, Any]

_NAME = re.compile(r"[\w+*(),./@\- ]{1,80}", re.A)
_POPLE = re.compile(r"(\d{3,4}\+{0,2}g)\((\d?[pdf])+(,(\d?[pdf])+)?\)")


def _key(name: str) -> str:
    return re.sub(r"[-_\s]", "", name.lower().replace("\u2013", "-").replace("\u2212", "-"))


def _exchange_names() -> dict[str, str]:
    from basis_set_exchange import api  # slow to load, and seldom needed

    return {_key(name): name for name in api.get_all_basis_names()}


def _resolve(name: str, what: str) -> str:
    """The name under which PySCF finds it, in its own library or in the Basis Set Exchange."""
    key, at, scheme = _key(name).partition("@")
    pople = _POPLE.fullmatch(key)
    if _NAME.fullmatch(key):
        if key in gto.basis.ALIAS or (pople and pople[1] in gto.basis.ALIAS):
            return key + at + scheme
        if key in (names := _exchange_names()):
            return names[key] + at + scheme
    if "gth" in key:
        raise InputError(f"the {what} {quoted(name)} needs GTH pseudopotentials. Use another.")
    hint = nearest(key, {key: key for key in gto.basis.ALIAS} | _exchange_names())
    raise InputError(
        f"{quoted(name)} is neither a known {what} nor a file.{hint} "
        "Use a PySCF or Basis Set Exchange name, or a file in NWChem format."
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


def load_basis(name: str, wanted: list[str]) -> tuple[ByElement, ByElement]:
    """The shells of each element, and the core potentials that come with them."""
    if os.path.isfile(name):
        file = read_basis_file(Path(name))
        basis, ecp = file.basis, file.ecp
    else:
        uncontracted = name.lower().startswith("unc-")
        known = _resolve(name[4:] if uncontracted else name, "basis set")
        basis = {element: _attempt(gto.basis.load, known, element) for element in wanted}
        if uncontracted:
            basis = {
                element: shells and gto.uncontract(shells) for element, shells in basis.items()
            }
        ecp = {element: _own_ecp(known, element) for element in wanted}
    if lacking := [element for element in wanted if not basis.get(element)]:
        raise InputError(
            f"the basis {name} has no functions for {', '.join(lacking)}. "
            "Use one that has, such as def2-svp."
        )
    return {x: basis[x] for x in wanted}, {x: ecp[x] for x in wanted if ecp.get(x)}


def load_ecp(name: str, wanted: list[str]) -> ByElement:
    if os.path.isfile(name):
        found = read_basis_file(Path(name)).ecp
    else:
        known = _resolve(name, "core potential")
        found = {element: _own_ecp(known, element) for element in wanted}
    for element in wanted:
        if found.get(element) and found[element][0] > elements.charge(element):
            raise InputError(f"{name} replaces more electrons than {element} has. Correct it.")
    return {element: found[element] for element in wanted if found.get(element)}


def lacks_core(element: str, shells: list[Any]) -> bool:
    """Whether no function is tight enough for a 1s orbital."""
    tightest = max(row[0] for shell in shells for row in shell[1:] if not isinstance(row, int))
    return elements.charge(element) > 2 and tightest < elements.charge(element) ** 2
