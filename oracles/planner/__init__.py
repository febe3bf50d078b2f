"""The planner: approximate dynamic programming for games that are given as a simulator.

`oracle` is the entry, which in an `EnvGame` turns to `oracles.learned` instead.
`search` has the passes of fitted value iteration. In each, `lookahead` simulates one step,
`improvement` chooses better actions, and `regression` fits policies and values.
"""
