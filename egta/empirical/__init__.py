"""Empirical games: strategies for each population, and a simulator that answers queries."""
