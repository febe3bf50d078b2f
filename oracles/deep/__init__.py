"""Best responses by deep reinforcement learning. torch loads only when an oracle is made."""
