"""The functions that jobs call. Each takes plain arguments, and returns a dict for JSON.

Torch and the peer libraries are imported inside the functions that use them, so that the tables
can be rendered without them, and a job's peak memory includes only what it needs.
"""
