"""Profiles by the kind of game."""

from egta.profiles.base import Profile
from egta.profiles.particles import ParticleProfile
from egta.profiles.tabular import TabularProfile

PROFILES: dict[str, type[Profile]] = {"tabular": TabularProfile, "particle": ParticleProfile}
