"""The planner: approximate dynamic programming for games that are given as a simulator.

A pass is fitted value iteration on states that play has reached. All actions are tried on common
random numbers. The states are sorted, and neighbours get evenly spread draws, as in Array-RQMC, so
that much of the noise cancels in the fit.

The first pass is global: players hold random actions for a while, the whole action space is
searched, and its policy is compared with the best constant action. Two local passes then refine the
best policy so far. A pass is kept only if it raises the simulated return. A change of a discrete
action is never small, so with those, players hold random actions in every pass. The parts of a
`MultiDiscrete` action are varied one at a time.

Policies and values are polynomials plus Gaussians on ever finer cells of a k-d tree. Each level is
shrunk by James-Stein estimation, so a linear policy stays linear even in 50 dimensions.

Soft strategies are short Newton steps, or with discrete actions steps of mirror descent, from a fit
of the population's policy. With common noise, the lookahead draws an antithetic pair of next
shocks, and never reads a path's own next shock.

As another oracle's judge, the planner samples few states. So its local passes start from the
population's policy, or from its own last one, if either beats the global pass.
"""
