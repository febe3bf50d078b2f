import pytest
import torch
from mfglib.env import Environment

import egta
import mfg_envs
from tests.peer_values import MFGLIB_REGRETS


@pytest.mark.parametrize(("name", "regret"), MFGLIB_REGRETS.items())
def test_mfglib_environments_match_and_solve(name, regret):
    torch.set_default_dtype(torch.float64)
    try:
        game = mfg_envs.from_mfglib(getattr(Environment, name)())
    finally:
        torch.set_default_dtype(torch.float32)
    assert egta.evaluate(game, game.uniform_policy()).regret == pytest.approx(regret, abs=1e-9)
    result = egta.solve(game, solver="newton", iterations=3)
    assert result.regret == pytest.approx(egta.evaluate(game, result.policy).regret, abs=1e-9)


def test_a_float32_environment_works():
    game = mfg_envs.from_mfglib(Environment.susceptible_infected())
    regret = egta.evaluate(game, game.uniform_policy()).regret
    assert regret == pytest.approx(MFGLIB_REGRETS["susceptible_infected"], abs=1e-4)
