"""The method, basis and job that another program's input asks for, as our options."""

import re
import shlex
from pathlib import Path

from lsfock_gpu.spelling import option

_METHOD = re.compile(
    r"(?<![\w-])(?:ro|r|u)?(?:hf|scf|(?:ri-|scs-|dlpno-)?(?:mp2|ccsd(?:\(t\))?)|casscf|svwn\d?|lda|"
    r"(?:cam-|lc-|rev|dsd-)?(?:[bxo]\d?\w?lyp|b3p\w+|b2(?:gp-?)?plyp|bp86|w?pbe|tpss|m0[568]|m11|"
    r"mn1[25]|w?b97|r?2?scan(?=0|-)|r2?scan|hse|pw6b95|apf)[\w-]*)(?![\w(])",
    re.I,
)
_BASIS = re.compile(
    r"(?<![\w-])(?:(?:ma-|x2c-|zora-|dkh-)?def2-?[\w]+(?:\(p\))?|(?:d-|t-)?(?:aug-|jun-|jul-|may-)?"
    r"(?:cc-p\w*v[dtq56]z(?:-\w+)?|pc(?:seg)?-\d)|[346]-[23]11?\+{0,2}g(?:\*{1,2}|\([\w,]+\))?|"
    r"sto-\dg|lanl2\w+)(?![\w/])",
    re.I,
)
_JOBS = {  # a pattern, whether it takes `optimize`, and the option that goes with it
    r"\b(?:opt\b.*\bts|optts|qst[23]|saddle|job_?type\W+ts|opt_type\W+ts)\b": (
        True,
        "transition_state",
    ),
    r"\b(?:irc|rpath|mepgs)\b": (True, "irc"),
    r"\b(?:[fpzc]?opt|(?:very)?(?:tight|loose)opt|optimi[sz]\w+)\b": (True, None),
    r"\b(?:num|an)?freq(?:uency|uencies)?\b": (False, "frequencies"),
    r"\b(?:force|engrad|gradient)\b": (False, "gradient"),
}
_STATES = re.compile(r"\b(?:nstates|nroots|cis_n_roots)\W+(\d{1,3})|\b(tda?|cis)\b", re.I)
_DISPERSION = re.compile(r"(?<![\w-])g?d(3_?bj|3_?zero|3|4)\b", re.I)
_SOLVENT = re.compile(r"\bsolvent\s*=\s*([\w,-]*\w)|\b(?:cpcm|smd)\(([\w,-]+)\)", re.I)


def _method(text: str, program: str) -> str | None:
    names = [match[0].lower() for match in _METHOD.finditer(text)]
    # Most programs also have a keyword SCF, for how it converges.
    method = next(
        (x for x in names if x != "scf"), "hf" if names and program in ("Psi4", "NWChem") else None
    )
    if method and program == "ORCA" and method.endswith("b3lyp") and "b3lyp/g" not in text.lower():
        method += "5" * ("cam" not in method)
    if method and (match := _DISPERSION.search(text)):
        kind = match[1].lower().replace("_", "")
        method += "-d" + {"3": "3bj" if program == "ORCA" else "3", "3zero": "3"}.get(kind, kind)
    return method


def _solvent(text: str) -> list[str]:
    if not re.search(r"\b(scrf|cpcm|smd)\b", text, re.I):
        return []
    name = next(filter(None, match.groups())) if (match := _SOLVENT.search(text)) else "water"
    model = next((x for x in ("smd", "cpcm") if x in text.lower()), "iefpcm")
    return [option("solvent", shlex.quote(name.lower())), option("solvent_model", model)]


def request_note(path: Path, program: str, text: str) -> str:
    """`text` is the part of the input that has its keywords."""
    text = text[:20_000]
    method, basis = _method(text, program), (match := _BASIS.search(text)) and match[0].lower()
    jobs = [job for pattern, job in _JOBS.items() if re.search(pattern, text, re.I)]
    flags = [option(x, shlex.quote(y)) for x, y in (("method", method), ("basis", basis)) if y]
    has_six_d = basis and re.match(r"[346]-[23]1\+*g[*(]", basis) and "5d" not in text.lower()
    flags += [option("cartesian", True)] * bool(has_six_d and program != "ORCA")
    flags += _solvent(text) + [option(name, True) for _, name in jobs if name]
    if states := _STATES.findall(text):
        flags.append(option("excited_states", next((x for x, _ in states if x), 3)))
        flags += [option("tda", True)] * any(x.lower() in ("tda", "cis") for _, x in states)
    command = "optimize" if any(moves for moves, _ in jobs) else "run"
    if not flags and command == "run":
        return (
            f"Any method in {path} is not used: {option('method')}, {option('basis')} and "
            f"{option('solvent')} set those."
        )
    level = "/".join(filter(None, (method, basis))).upper() or "a job"
    line = " ".join(["lsfock-gpu", command, shlex.quote(str(path)), *flags])
    return f"{path} asks {program} for {level}, which is not used. This would run it: {line}"
