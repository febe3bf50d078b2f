"""Methods by name. A new one needs its class and a line here."""

from egta.methods.base import Method
from egta.methods.egta_loop import EGTA
from egta.methods.fictitious_play import FictitiousPlay
from egta.methods.mirror_descent import MirrorDescent
from mfg_envs.inputs import names

METHODS: dict[str, type[Method]] = {"egta": EGTA, "fp": FictitiousPlay, "omd": MirrorDescent}


def settings_of(method: str) -> list[str]:
    """The settings that `method` uses."""
    return list(names.parameters(METHODS[names.lookup(method, METHODS, "method")]))
