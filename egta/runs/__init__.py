"""Run folders: their files, checkpoints and TensorBoard events.

- config.json: every setting, where null is a default that depends on the game or on another option.
  Beside them are the `format_version`, the `versions`, the settings that had `no_effect`, and a
  `run_id`, which each .npz file holds too. `hyperparameters` are those of the first budget, and
  `hyperparameter_changes` has an `iteration`, a `population` and new `values` for each change.
- equilibrium.npz: the `kind` of game, the `iteration`, the `regret`, the `outcomes`, up to four
  `earlier_outcomes`, and what plots need, such as `walls`, `marks` and names. A tabular game has
  the `policy` and the states of the `mean_field`, and may add `tolls`, a `tree/`, or `stationary`
  and `chatter`. A master policy adds its `network/`, and the `held_out_policy` and
  `held_out_states` of three starts. Any other game has the `states`, `actions` and `rewards` of
  some players, and the `returns` of a few on fixed seeds, which show whether the game has changed.
  An `EnvGame` adds `playing`. A shock adds a first axis of scenarios, `shocks` and `signals`.
- checkpoint/strategies-K.npz: the strategies that joined in iteration K, under the keys `I`, `I.1`,
  ... for population I, and the `mixture` by which older ones were merged.
- checkpoint/steps-K.npz: the env steps that an `EnvGame`'s run stored in iteration K, under keys
  `I/B/SOURCE` for batch B of population I. Their fields are in `mfg_envs/env_games/steps.py`.
- checkpoint/state-K.npz: the networks and the meta-solver's memory of the last iteration.
- checkpoint/best.npz: a copy of an earlier equilibrium.npz, made when an exact regret rose. It is
  the result for as long as it is better than the last.
- checkpoint/reference.npz: the states of the reference equilibrium.
- .lock: held by the process that writes the folder.

`egta/migration.py` fills in what an older format lacks.
"""
