"""Models from economics and epidemiology, written as a modeller would."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import ndtr

import egta
import mfg_envs
from examples import sis
from examples.aiyagari import Aiyagari
from examples.sir import Epidemic


class Bottleneck(mfg_envs.Game):
    """Vickrey (1969): drivers pick a time to leave, and queue at a road of limited capacity."""

    def __init__(
        self,
        slots: int = 120,
        capacity: float = 0.5,
        queueing: float = 6.4,
        early: float = 3.9,
        late: float = 15.21,
    ) -> None:
        super().__init__(horizon=1, initial=[1.0], n_actions=slots)
        self.clock = np.linspace(-2.5, 1.5, slots, endpoint=False)  # hours from the start of work
        self.capacity = capacity
        self.costs = np.array([queueing, early, late])

    def reward(self, t: int, crowd: NDArray, population: int) -> NDArray:
        served = self.capacity * (self.clock[1] - self.clock[0])
        backlog = np.cumsum(crowd[0, 0] - served)
        queue = backlog - np.minimum.accumulate(backlog).clip(max=0)  # Lindley's recursion
        wait = queue / self.capacity
        arrival = self.clock + wait
        return -(self.costs @ [wait, (-arrival).clip(0), arrival.clip(0)])[None]

    def transition(self, t: int, crowd: NDArray, population: int) -> NDArray:
        return np.ones((1, self.n_actions, 1))


class Huggett(mfg_envs.Game):
    """Huggett (1993): households trade a bond. Population 1 are auctioneers, who set its price.

    With `incomes`, a factor for each time, the game has a horizon.
    """

    def __init__(
        self,
        points: int = 40,
        limit: float = 2.0,
        aversion: float = 1.5,
        prices: Sequence[float] = (1.0, 1.03),
        incomes: NDArray | None = None,
        **more: Any,
    ) -> None:
        self.assets = np.linspace(-limit, limit, points)
        self.aversion = aversion
        self.prices = prices
        self.incomes = [1.0] if incomes is None else incomes
        states = 2 * points
        allowed = np.zeros((2, len(self.incomes), states, points), dtype=bool)
        allowed[1, :, :, :2] = True  # the lowest price, or the highest
        for t, income in enumerate(self.incomes):
            allowed[0, t] = np.minimum(*(self.consumption(q, income) for q in prices)) > 1e-3
        super().__init__(
            horizon=math.inf if incomes is None else len(incomes),
            discount=0.99322,
            initial=[more.pop("households", np.full(states, 1 / states)), np.eye(states)[0]],
            n_actions=points,
            allowed=allowed,
            outcomes=lambda t, crowd: {"bond price": self.price(crowd)},
            **more,
        )
        employment = [[0.5, 0.5], [0.075, 0.925]]
        saving = sparse.kron(employment, sparse.vstack([sparse.eye(points)] * points))
        staying = sparse.csr_array(np.eye(states)[np.zeros(states * points, dtype=int)])
        self.moves = saving.tocsr(), staying

    def consumption(self, price: float, income: float) -> NDArray:
        cash = np.add.outer(income * np.array([0.1, 1.0]), self.assets).ravel()
        return cash[:, None] - price * self.assets

    def price(self, crowd: NDArray) -> float:
        return self.prices[0] + np.ptp(self.prices) * crowd[1, :, 1].sum()

    def reward(self, t: int, crowd: NDArray, population: int) -> NDArray:
        if population == 0:
            consumption = self.consumption(self.price(crowd), self.incomes[t]).clip(1e-9)
            return consumption ** (1 - self.aversion) / (1 - self.aversion)
        excess_demand = crowd[0].sum(axis=0) @ self.assets
        return np.ptp(self.prices) * excess_demand * np.eye(self.n_actions)[[1]]

    def transition(self, t: int, crowd: NDArray, population: int) -> NDArray:
        return self.moves[population]


def huggett_transition(drop: float = 0.03, horizon: int = 20, **economy: Any) -> Huggett:
    """The path after a surprise fall in income, from the steady state and back to it."""
    prices = 0.96, 1.03
    steady = egta.solve(Huggett(prices=prices, **economy), iterations=60, tolerance=1e-7)
    values = steady.q_values[0, 0].max(axis=-1)
    return Huggett(
        prices=prices,
        incomes=1 - drop * 0.5 ** np.arange(horizon),
        households=steady.mean_field.states[0, 0],
        final_reward=lambda states, population: values * (population == 0),
        **economy,
    )


class SlopedAiyagari(Aiyagari):
    """The penalty grows with the overspending."""

    def reward(self, t: int, crowd: NDArray, population: int) -> NDArray:
        interest, wage = self.prices(crowd[0].sum(axis=1) @ self.assets)
        consumption = (wage * self.income + (1 + interest) * self.assets)[:, None] - self.choices
        least = 1 / self.penalty
        return np.log(consumption.clip(least)) + (consumption - least).clip(max=0) * self.penalty


class Fishery(mfg_envs.Game):
    """Open access (after Smith, 1969): boats enter at a cost. Population 1 is the stock of fish."""

    def __init__(
        self,
        horizon: int = 50,
        growth: float = 0.4,
        catch: float = 1.6,
        entry: float = 2.0,
        stock: float = 0.95,
    ) -> None:
        allowed = np.zeros((2, horizon, 2, 2), dtype=bool)
        allowed[..., 0] = allowed[0, :, 0, 1] = True
        initial = [[1, 0], [1 - stock, stock]]
        super().__init__(
            horizon=horizon, discount=0.95, initial=initial, n_actions=2, allowed=allowed
        )
        self.growth = growth
        self.catch = catch
        self.entry = entry

    def reward(self, t: int, crowd: NDArray, population: int) -> NDArray:
        boats, stock = crowd[0, 1].sum() + 1e-4, crowd[1, 1].sum()
        profit = 1.5 * stock * -np.expm1(-self.catch * boats) / boats - 0.5
        return np.array([[0, -self.entry], [profit, profit]]) * (population == 0)

    def transition(self, t: int, crowd: NDArray, population: int) -> NDArray:
        if population == 0:
            return np.array([np.eye(2), [[0.1, 0.9]] * 2])
        boats, stock = crowd[:, 1].sum(axis=1)
        stock *= np.exp(self.growth * (1 - stock) - self.catch * boats)
        return np.tile([1 - stock, stock], (2, 2, 1))


class LogitRegions(mfg_envs.Game):
    """Dynamic logit migration (after Artuç and others, 2010), with the entropy in the reward."""

    def __init__(
        self, regions: int = 8, horizon: int = 15, temperature: float = 1.0, congestion: float = 3.0
    ) -> None:
        places = np.arange(regions)
        initial = np.exp(-places / 2) / np.exp(-places / 2).sum()
        super().__init__(horizon=horizon, discount=0.95, initial=initial, n_actions=regions)
        self.gains = np.sin(places)[:, None] / 2 - np.sqrt(abs(places[:, None] - places))
        self.temperature = temperature
        self.congestion = congestion

    def reward(self, t: int, crowd: NDArray, population: int) -> NDArray:
        flows = crowd[0] + 1e-300
        residents = flows.sum(axis=1, keepdims=True)
        entropy = -np.log(flows / residents)
        return self.gains - self.congestion * residents + self.temperature * entropy

    def transition(self, t: int, crowd: NDArray, population: int) -> NDArray:
        return np.tile(np.eye(self.n_actions), (self.n_actions, 1, 1))


class Hopenhayn(mfg_envs.Game):
    """Hopenhayn (1992): firms enter from a `pool`, which is state 0, and exit when unproductive."""

    def __init__(
        self, pool: int = 1000, levels: int = 20, fixed_cost: float = 0.25, entry: float = 0.5
    ) -> None:
        super().__init__(
            horizon=math.inf,
            discount=0.9,
            initial=np.eye(levels + 1)[0],
            n_actions=2,
            outcomes=lambda t, crowd: {"entry": pool * crowd[0, 0, 1]},
        )
        logs = np.linspace(-1, 1, levels)
        edges = np.r_[-np.inf, (logs[1:] + logs[:-1]) / 2, np.inf]
        self.moves = np.zeros((levels + 1, 2, levels + 1))
        self.moves[:, 0, 0] = 1
        self.moves[0, 1, 1:] = np.diff(ndtr((edges + 0.2) / 0.25))
        self.moves[1:, 1, 1:] = np.diff(ndtr((edges - 0.9 * logs[:, None]) / 0.15))
        self.output = np.exp(logs) * (0.64 * np.exp(logs)) ** (0.64 / 0.36)  # at a price of 1
        self.pool = pool
        self.costs = fixed_cost, entry

    def reward(self, t: int, crowd: NDArray, population: int) -> NDArray:
        supply = self.pool * crowd[0, 1:].sum(axis=1) @ self.output + 1e-3
        profits = 0.36 * self.output / supply - self.costs[0]  # demand has an elasticity of 1
        return np.vstack([[0, -self.costs[1]], np.column_stack([profits, profits])])

    def transition(self, t: int, crowd: NDArray, population: int) -> NDArray:
        return self.moves


class McCall(mfg_envs.Game):
    """McCall (1970): a worker sees an offer in each period, and may accept it for life."""

    def __init__(self, offers: int = 10, benefit: float = 2.0, discount: float = 0.95) -> None:
        self.wages = np.arange(1.0, offers + 1)
        super().__init__(
            horizon=math.inf,
            discount=discount,
            initial=np.repeat([1 / offers, 0], offers),
            n_actions=2,
            outcomes=lambda t, crowd: {"wage": crowd[0, offers:].sum(axis=1) @ self.wages},
        )
        self.benefit = benefit

    def reward(self, t: int, crowd: NDArray, population: int) -> NDArray:
        rewards = np.tile(self.wages[:, None], (2, 2))
        rewards[: len(self.wages), 0] = self.benefit
        return rewards

    def transition(self, t: int, crowd: NDArray, population: int) -> NDArray:
        offers = len(self.wages)
        moves = np.zeros((2 * offers, 2, 2 * offers))
        moves[:, :, offers:] = np.tile(np.eye(offers), (2, 1))[:, None]
        moves[:offers, 0] = np.repeat([1 / offers, 0], offers)
        return moves


# Each model's iterations, and its sets of parameters.
MODELS: dict[str, tuple[Callable[..., mfg_envs.Game], int, list[dict[str, Any]]]] = {
    "Vickrey's bottleneck": (
        Bottleneck,
        200,
        [{}, {"slots": 60, "capacity": 0.8}, {"slots": 90, "early": 2.0, "late": 8.0}],
    ),
    "Huggett's economy": (
        Huggett,
        80,
        [{}, {"points": 30, "limit": 3.0, "prices": [0.99, 1.02]}, {"points": 50, "aversion": 2.0}],
    ),
    "Aiyagari's economy": (
        Aiyagari,
        80,
        [{"points": 100}, {"points": 60, "discount": 0.94, "switching": 0.2}],
    ),
    "Aiyagari's, with a sloped penalty": (
        SlopedAiyagari,
        80,
        [{"points": 80, "incomes": [0.3, 1.2]}, {"points": 50, "max_assets": 30, "penalty": 100}],
    ),
    "a fishery": (Fishery, 50, [{}, {"horizon": 30, "growth": 0.6}, {"entry": 1.0, "stock": 0.6}]),
    "logit choice": (
        LogitRegions,
        100,
        [{}, {"regions": 5, "temperature": 0.3}, {"horizon": 8, "congestion": 6.0}],
    ),
    "Huggett's transition": (huggett_transition, 20, [{}, {"drop": 0.02, "points": 30}]),
    "Hopenhayn's entry": (Hopenhayn, 50, [{}, {"pool": 100}, {"levels": 30, "entry": 1.0}]),
    "McCall's search": (McCall, 20, [{}, {"offers": 25, "benefit": 5.0, "discount": 0.9}]),
    "an SIR epidemic": (
        Epidemic,
        50,
        [{"rates": 6}, {"horizon": 60, "illness": 100.0, "rates": 4}],
    ),
    "an SIS epidemic": (sis.make, 50, [{}, {"horizon": 35}]),
}
