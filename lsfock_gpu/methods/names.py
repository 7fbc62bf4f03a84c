"""A functional from its name as chemists type it: the same method, or a refusal."""

import re
from contextlib import suppress
from typing import NamedTuple

from lsfock_gpu.errors import InputError
from lsfock_gpu.spelling import option


class Method(NamedTuple):
    xc: str  # as PySCF names it
    dispersion: str | None = None  # PySCF's `disp`, or one of methods/dispersion.py
    note: str = ""  # where programs differ, which one this is
    basis: str | None = None  # that is part of the method


_VWN5 = "is Slater exchange with VWN5 correlation, as in ORCA. Gaussian's LSDA and SVWN are svwn3."
_B97_D3 = "B97-D3 has Becke-Johnson damping, as in Gaussian and ORCA."
# Keys have no punctuation. These names take no further correction.
_WHOLE = {
    "wb97xd": Method("hyb_gga_xc_wb97x_d", "chg"),
    "wb97xd3": Method("hyb_gga_xc_wb97x_d3", "d3zero:wb97x"),
    "wb97xd3bj": Method("wb97x-d3bj"),
    "wb97md3bj": Method("wb97m-d3bj"),
    "b97md3bj": Method("b97m-d3bj"),
    "wb97xd4": Method(
        "wb97x",
        "d4:wb97x-2008",
        "wB97X-D4 is wB97X with D4, as in PySCF 2.15. DFT-D4 and ORCA build it on wB97X-V instead.",
    ),
    "wb97md4": Method("wb97m-d4"),
    "b97md4": Method("b97m-d4"),
    "b97d": Method("gga_xc_b97_d", "d2"),
    "b97d3": Method("gga_xc_b97_d", "d3bj:b97d", _B97_D3),
    "b97d3bj": Method("gga_xc_b97_d", "d3bj:b97d"),
    "b97d30": Method("gga_xc_b97_d", "d3zero:b97d"),
    "b97d3zero": Method("gga_xc_b97_d", "d3zero:b97d"),
    "b973c": Method("b97-3c", basis="def2-mtzvp"),
    "r2scan3c": Method("r2scan-3c", basis="def2-mtzvpp"),
    "wb97x3c": Method("wb97x-3c", basis="vdzp"),
    "cf22d": Method("cf22d"),
}
_WHOLE |= {f"hybggaxc{key}": _WHOLE[key] for key in ("wb97xd", "wb97xd3")}
_WHOLE |= {f"ggaxc{key}": _WHOLE[key] for key in ("b97d", "b973c")}
# PySCF's name, and the one that the dispersion parameters go by.
_ALIASES = {
    "pbepbe": ("pbe", "pbe"),
    "pbe1pbe": ("pbe0", "pbe0"),
    "tpsstpss": ("tpss", "tpss"),
    "revtpssrevtpss": ("revtpss", "revtpss"),
    "pw91pw91": ("pw91", "pw91"),
    "lcwpbe": ("lc_wpbe", "lcwpbe"),
    "lcwhpbe": ("hyb_gga_xc_lc_wpbe_whs", "lcwhpbe"),
    "hseh1pbe": ("hse06", "hse06"),
    "mpw1pw91": ("mpw1pw", "mpw1pw"),
    "bhlyp": ("bhandhlyp", "bhlyp"),
    "m11": ("hyb_mgga_x_m11,mgga_c_m11", "m11"),
    "m08hx": ("hyb_mgga_x_m08_hx,mgga_c_m08_hx", "m08hx"),
    "bmk": ("hyb_mgga_x_bmk,gga_c_bmk", "bmk"),
    "b98": ("hyb_gga_xc_sb98_2c", "b98"),
    "b3lyp/g": ("b3lypg", "b3lyp"),
    "b97d": ("gga_xc_b97_d", "b97d"),
    **dict.fromkeys(("lda", "lsda", "lsd", "svwn", "svwn5", "vwn5"), ("slater,vwn5", "slater")),
    **dict.fromkeys(("svwn3", "vwn3"), ("slater,vwn_rpa", "slater")),
}
_NOTES = {
    "b3lyp": "B3LYP is Gaussian's, with VWN-RPA correlation. ORCA's and Turbomole's is b3lyp5.",
    **{key: f"{key.upper()} {_VWN5}" for key in ("lda", "lsda", "lsd", "svwn", "vwn5")},
}
_SUFFIX = re.compile(r"(.+?)[-_+ ]?g?(d3(?:m?bj|bjm|m?zero|zerom|0|op|cso)?|d4)(2b|atm)?")
_DAMPING = {"d3": "d3zero", "d30": "d3zero", "d3mbj": "d3bjm", "d3mzero": "d3zerom"}
# libxc has only the density-functional part of these.
_INCOMPLETE = re.compile(r"_(D|D3|3C|DL|CF22D|RVV10)$")
_UNAVAILABLE = re.compile(r"apfd|(hf|pbeh|hse|b3lyp)3c|.*(?<![a-z])g?d2")


def key_of(name: str) -> str:
    return re.sub(r"[-_ ()]", "", name)


def known_names() -> dict[str, str]:
    common = "b3lyp pbe0 blyp bp86 tpss tpssh r2scan m06-2x cam-b3lyp wb97x wb97x-d hse06"
    return {key_of(name): name for name in (*_ALIASES, *common.split(), "rohf")}


def own_basis(name: str) -> str | None:
    """That of a composite method, with any prefix for the spin."""
    key = key_of(name.lower().replace("ω", "w"))
    found = (_WHOLE.get(key.removeprefix(prefix)) for prefix in ("", "ro", "r", "u"))
    return next((method.basis for method in found if method), None)


def _parts(xc: str) -> tuple[bool, list[str]] | None:
    """Whether it has exact exchange, and libxc's name for each other part. None if unknown."""
    from pyscf.dft import libxc
    from pyscf.scf import dispersion

    if not re.fullmatch(r"[a-z0-9][\w+\-*.,() ]{0,200}", xc, re.A) or xc.isdigit():
        return None
    with suppress(KeyError, ValueError, IndexError, AssertionError, RuntimeError):
        hybrid, parts = libxc.parse_xc(dispersion.parse_dft(xc)[0])
        names = {int(number): name for name, number in libxc.available_libxc_functionals().items()}
        if parts or hybrid[0]:
            return any(hybrid[:2]), [names.get(int(number), "").upper() for number, _ in parts]
    return None


def find_functional(name: str) -> Method | None:
    """`name` is in lower case, with no prefix for the spin."""
    if (key := key_of(name)) in _WHOLE:
        return _WHOLE[key]
    if _UNAVAILABLE.fullmatch(key) or name.endswith("-d2"):
        raise InputError(
            f"the correction that is part of {name} is not available. Use another method."
        )
    core, dispersion, notes = name, None, []
    if match := _SUFFIX.fullmatch(re.sub(r"\((bj|0|zero)\)", r"\1", name).replace("d3-bj", "d3bj")):
        core, dispersion = match[1], _DAMPING.get(match[2], match[2]) + (match[3] or "")
        notes += ["A bare D3 has zero damping. For Becke-Johnson damping, write D3BJ."] * (
            match[2] == "d3"
        )
    xc, parameters = _ALIASES.get(key_of(core), (core, None))
    if (found := _parts(xc)) is None and (found := _parts(xc := core.replace("-", "_"))) is None:
        return None
    exact, parts = found
    for part in filter(_INCOMPLETE.search, parts if key_of(core) != "b97d" else ()):
        raise InputError(
            f"{name} lacks the dispersion term that belongs to {part}. Use another method."
        )
    if "," not in core and not exact and not any(re.search("_X|_K_", x) for x in parts):
        raise InputError(
            f"{name} is a correlation functional alone. Name an exchange one too, as in b88,{core}."
        )
    if "," not in core and parts and not any("_C_" in part or "_XC_" in part for part in parts):
        notes.append(f"{core} is an exchange functional alone, with no correlation.")
    if dispersion and parameters:
        dispersion += f":{parameters}"
    return Method(xc, dispersion, " ".join([*filter(None, [_NOTES.get(key_of(core))]), *notes]))


def split_level(method: str, basis: str | None) -> tuple[str, str | None]:
    """A method may be given with its basis, as in b3lyp/def2-svp."""
    name, slash, own = (x.strip() for x in method.partition("/"))
    if not slash:
        return method, basis
    if not own or (basis is not None and key_of(basis) != key_of(own)):
        raise InputError(
            f"{option('method')} {method} must end in a basis, and in the same as any "
            f"{option('basis')}. Give the basis once."
        )
    return name, own
