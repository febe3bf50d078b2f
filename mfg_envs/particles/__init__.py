"""Games given only as a simulator: their crowds are particles, and their strategies networks."""
