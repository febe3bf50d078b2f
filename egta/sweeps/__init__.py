"""Grids of runs, in local processes or on Ray."""
