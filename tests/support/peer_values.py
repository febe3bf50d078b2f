"""What other libraries compute for these games, to be matched."""

# game, size, horizon, wave, regret: beach bars by MFGLib 0.3.0, chasing by OpenSpiel 2.0.2.
REGRETS = [
    ("beach-bar-1d", 10, 10, 0, 2.8533490829650106),
    ("beach-bar-1d", 10, 10, 2, 3.8035035251556906),
    ("beach-bar-1d", 100, 30, 0, 6.756277777835663),
    ("beach-bar-1d", 100, 30, 2, 8.64620469231292),
    ("beach-bar-2d", 10, 10, 0, 2.7197912942079796),
    ("beach-bar-2d", 10, 30, 2, 12.230151543479224),
    ("chasing", 5, 10, 0, 36.968383925225865),
    ("chasing", 5, 10, 2, 41.52006385096756),
]

# game, size, horizon, value: by a separate interior-point solve, with regret under 1e-9.
EQUILIBRIUM_VALUES = [
    ("beach-bar-1d", 10, 10, 28.337451),
    ("beach-bar-1d", 100, 30, 154.255168),
    ("beach-bar-2d", 10, 10, 51.244868),
]

# The uniform policy's regret in MFGLib 0.3.0's own environments, in float64.
MFGLIB_REGRETS = {
    "beach_bar": 1.2212622552965304,
    "building_evacuation": 0.32126509367461153,
    "conservative_treasure_hunting": 1.851851851851852,
    "crowd_motion": 1.4674829515747234,
    "equilibrium_price": 22.215185693237814,
    "left_right": 0.25,
    "linear_quadratic": 2.1381226265902207,
    "random_linear": 25.946903448706525,
    "rock_paper_scissors": 0.33333333333333337,
    "susceptible_infected": 5.466873913228518,
}
