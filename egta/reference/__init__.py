"""The ground truth: an equilibrium by an interior-point method."""
