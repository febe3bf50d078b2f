"""Methods by name. A new one needs its class and a line here."""

from collections.abc import Callable

from egta.methods.base import Method
from egta.methods.egta_loop import EGTA
from egta.methods.fictitious_play import make_fictitious_play
from egta.methods.mirror_descent import MirrorDescent
from mfg_envs.inputs import names

METHODS: dict[str, Callable[..., Method]] = {
    "egta": EGTA,
    "fp": make_fictitious_play,
    "omd": MirrorDescent,
}


def settings_of(method: str, is_particle_game: bool = True) -> list[str]:
    """The settings that `method` uses: its arguments. Those with a default serve particle games."""
    arguments = names.parameters(METHODS[names.lookup(method, METHODS, "method")])
    return [name for name, p in arguments.items() if is_particle_game or p.default is p.empty]
