"""The planner: approximate dynamic programming for games that are given as a simulator.

`search` has the passes of fitted value iteration. In each, `lookahead` simulates one step,
`improvement` chooses better actions, and `regression` fits policies and values.
"""
