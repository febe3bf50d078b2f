"""Strategy profiles: a solution as a result holds it, stores it and plays it, by kind of game."""
