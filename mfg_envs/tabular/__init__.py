"""Games of finitely many states and actions: what they are, and the crowds they induce."""
