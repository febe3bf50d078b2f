"""An earlier solution, from which the EGTA loop begins."""

from dataclasses import dataclass

from egta.methods.base import State
from egta.profiles.base import Mixtures


@dataclass(frozen=True)
class Start:
    """Each population's first mixture, and the `state_dict` of the run that found it."""

    mixtures: Mixtures
    memory: State
