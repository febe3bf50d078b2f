"""A tabular model of an `EnvGame`, learned from its steps, and planning in that model.

`states` makes observations and actions finite, `model` counts the steps, and `exploration` takes
more of them. `game` makes the counts a tabular game, in which the exact oracle plans.
"""
