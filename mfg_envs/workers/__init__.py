"""Spreading work over several processes, with the same results as in one."""
