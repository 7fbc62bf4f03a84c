"""A solvent and scalar relativity, by PySCF's own models."""

import re
from typing import Any

from lsfock_gpu.errors import InputError
from lsfock_gpu.molecule.text import as_real, quoted
from lsfock_gpu.options import nearest
from lsfock_gpu.spelling import option

_COMMON_NAMES = {
    "h2o": "water",
    "dmso": "dimethylsulfoxide",
    "dmf": "nndimethylformamide",
    "thf": "tetrahydrofuran",
    "dcm": "dichloromethane",
    "mecn": "acetonitrile",
    "hexane": "nhexane",
    "ether": "diethylether",
}


def _key(name: str) -> str:
    return re.sub(r"[\s,_-]", "", name.lower())


def dielectric_constants(solvent: str) -> tuple[float, float | None]:
    """The static one and, for a named solvent, the optical one."""
    if (number := as_real(solvent)) is not None:
        if number < 1:
            raise InputError(
                f"a dielectric constant is 1 or more, not {number:g}. Correct {option('solvent')}."
            )
        return number, None
    from pyscf.solvent.smd import solvent_db

    names = {_key(name): name for name in solvent_db if name}
    key = _COMMON_NAMES.get(_key(solvent), _key(solvent))
    if key not in names:
        raise InputError(
            f"unknown solvent {quoted(solvent)}.{nearest(key, names)} "
            "Name one such as water or toluene, or give its dielectric constant."
        )
    refractive_index, *_, static = solvent_db[names[key]][:6]
    return static, refractive_index**2


def with_solvent(mf: Any, solvent: str) -> Any:
    from pyscf.solvent import pcm

    model = pcm.PCM(mf.mol)
    model.eps, optical = dielectric_constants(solvent)
    if optical:
        model.eps_optical = optical
    return pcm.pcm_for_scf(mf, model)


def with_x2c(mf: Any) -> Any:
    if mf.mol.has_ecp():
        raise InputError(
            f"{option('x2c', True)} cannot be combined with a core potential, which holds the "
            "relativity already. Use an all-electron basis such as x2c-svpall, or leave out "
            f"{option('x2c', True)}."
        )
    return mf.sfx2c1e()
