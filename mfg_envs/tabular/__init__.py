"""Games of finitely many states and actions, and the mean fields that policies induce in them."""
