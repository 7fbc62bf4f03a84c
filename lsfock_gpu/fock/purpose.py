"""What a Fock build is for, which decides where its integrals come from."""

from enum import Enum, auto


class Purpose(Enum):
    EXACT = auto()  # a result: as accurate as the threshold promises
    UNROUNDED = auto()  # a result from integrals that are made for it alone
    SCF_STEP = auto()  # a coarse store will do, since anchors correct it
    ROUGH_ANCHOR = auto()  # brings a damped solution near enough for an anchor to last
    ANCHOR = auto()  # an SCF's correction: only its energy must be exact
    COULOMB_ANCHOR = auto()  # likewise, of J alone: a fit errs far more than a store's K
    TRIAL = auto()  # a solver's vectors, to its tolerance
    RESPONSE = auto()  # likewise, for results that are stationary, and so bear a coarse store
    STEERING = auto()  # likewise, but they only choose a direction, so a coarse store will do
