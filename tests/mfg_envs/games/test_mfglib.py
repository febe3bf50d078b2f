import pytest
import torch
from mfglib.env import Environment

import egta
import mfg_envs
from tests.support.peer_values import MFGLIB_REGRETS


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


def test_the_reference_says_how_close_it_gets_in_float32():
    game = mfg_envs.from_mfglib(Environment.beach_bar())
    with pytest.warns(UserWarning, match="float32"):
        assert egta.reference_equilibrium(game).regret < 1e-4
    with pytest.raises(ValueError, match="float32"):
        egta.reference_equilibrium(game, tolerance=1e-30)


def test_an_environment_changed_after_wrapping_is_refused():
    game = mfg_envs.from_mfglib(environment := Environment.beach_bar())
    environment.T += 1
    with pytest.raises(ValueError, match="call from_mfglib again"):
        egta.evaluate(game, game.uniform_policy())
