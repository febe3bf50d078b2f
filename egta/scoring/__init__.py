"""Regret: exact in a tabular game, and estimated from below in a particle game."""
