"""Methods by name. A new one needs its class and a line here."""

from collections.abc import Callable

from egta.methods.base import Method
from egta.methods.deep_baselines import make_munchausen, make_self_play
from egta.methods.direct import make_optimum, make_reference
from egta.methods.egta_loop import EGTA
from egta.methods.fictitious_play import make_fictitious_play
from egta.methods.mirror_descent import MirrorDescent
from mfg_envs.inputs import names

METHODS: dict[str, Callable[..., Method]] = {
    "egta": EGTA,
    "fp": make_fictitious_play,
    "omd": MirrorDescent,
    "self-play": make_self_play,
    "munchausen": make_munchausen,
    "reference": make_reference,
    "optimum": make_optimum,
}
DIRECT_METHODS = ("reference", "optimum")  # which have no iterations
TAKING_START = ("egta", *DIRECT_METHODS)
# The oracle of a run folder, unless it is given. Other methods have that of the kind of game.
DEFAULT_ORACLES = {"egta": "ppo", "self-play": "ppo", "munchausen": "dqn"}


def settings_of(method: str, has_policy_tables: bool = False) -> list[str]:
    """The settings that `method` uses: its arguments. With tables, only the required ones."""
    arguments = names.parameters(METHODS[names.lookup(method, METHODS, "method")])
    return [name for name, p in arguments.items() if p.default is p.empty or not has_policy_tables]
