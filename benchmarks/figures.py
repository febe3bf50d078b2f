"""Redraws the manual's pictures that are no benchmark's. Under a minute."""

from harness import DEFAULT_JOB, FIGURES, FOUR_ROOMS, make, save

import egta
from egta.players.output import estimates_figure
from egta.players.regret import finite_player_regrets

if __name__ == "__main__":
    rooms = egta.solve(make(FOUR_ROOMS), iterations=60)
    save(egta.plot(rooms, "crowd"), "rooms-crowd")
    save(egta.plot(rooms, "policy"), "rooms-policy")
    ring = egta.solve(make(DEFAULT_JOB), solver="newton", iterations=60)
    estimates = finite_player_regrets(ring, [10, 30, 100, 300, 1000, 3000, 10_000], 1000, 0)
    save(estimates_figure(list(estimates), ring.regret), "finite-players")
    print(f"wrote to {FIGURES}")
