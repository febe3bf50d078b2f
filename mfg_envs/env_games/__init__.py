"""Games whose players are copies of a Gymnasium env, which can only be reset and stepped."""
