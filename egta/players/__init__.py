"""Finitely many players: their rollouts, and their regret."""
