"""Best responses by deep reinforcement learning. torch loads only when one is made."""
