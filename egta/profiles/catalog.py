"""Profiles by the kind of game."""

from egta.profiles.base import Profile
from egta.profiles.common_noise import CommonNoiseProfile
from egta.profiles.env_games import EnvProfile
from egta.profiles.particles import ParticleProfile
from egta.profiles.stationary import StationaryProfile
from egta.profiles.tabular import TabularProfile

# A stored profile is of the first kind whose marker it has.
PROFILES: dict[str, type[Profile]] = {
    "stationary": StationaryProfile,
    "tabular": TabularProfile,
    "common-noise": CommonNoiseProfile,
    "env": EnvProfile,
    "particle": ParticleProfile,
}
