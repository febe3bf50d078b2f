"""The direct solver: equilibria and the social optimum of small tabular games."""
