from pyscf.solvent.pcm import PCM as FastPCM
from pyscf.solvent.pcm import pcm_for_scf as solvated
from pyscf.solvent.smd import SMD as FastSMD

__all__ = ["FastPCM", "FastSMD", "solvated"]
