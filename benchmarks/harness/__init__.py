"""Runs and caches jobs, stores their results, and fills in the manual."""
