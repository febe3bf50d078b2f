"""The built-in games, and games by name."""
