"""The Gymnasium ids."""

import gymnasium

ENV_IDS: dict[str, dict[str, str]] = {
    "mfg_envs/BeachBar1D-v0": {"game": "beach-bar-1d"},
    "mfg_envs/BeachBar2D-v0": {"game": "beach-bar-2d"},
    "mfg_envs/BeachBarClosing-v0": {"game": "beach-bar-closing"},
    "mfg_envs/Chasing-v0": {"game": "chasing"},
    "mfg_envs/LinearQuadratic-v0": {"game": "linear-quadratic"},
    "mfg_envs/BeachBarContinuous-v0": {"game": "beach-bar-continuous"},
    "mfg_envs/ChasingContinuous-v0": {"game": "chasing-continuous"},
    "mfg_envs/Game-v0": {},  # any game, given as game=
}


def register_envs() -> None:
    """Make the ids known to `gymnasium.make` and `gymnasium.make_vec`."""
    for env_id, kwargs in ENV_IDS.items():
        gymnasium.register(
            env_id,
            entry_point="mfg_envs.envs.factories:make_env",
            vector_entry_point="mfg_envs.envs.factories:make_batched_env",
            kwargs=kwargs,
        )
