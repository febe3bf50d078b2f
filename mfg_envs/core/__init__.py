"""What the kinds of game share, and above all particle games and `EnvGame`s."""
