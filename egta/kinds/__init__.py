"""One class for each kind of game: its defaults, and how a mixture is frozen and scored in it."""

from egta.kinds.base import Kind
from egta.kinds.env import EnvKind
from egta.kinds.particle import ParticleKind
from egta.kinds.tabular import TabularKind
from mfg_envs.kinds import kind_of

KINDS: dict[str, type[Kind]] = {"tabular": TabularKind, "particle": ParticleKind, "env": EnvKind}


def kind_for(game: object) -> type[Kind]:
    return KINDS[kind_of(game).name]
