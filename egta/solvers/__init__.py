"""Meta-solvers: they find an equilibrium of an empirical game from utility queries."""
