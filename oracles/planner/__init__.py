"""The planner: approximate dynamic programming for games that are given as a simulator."""
