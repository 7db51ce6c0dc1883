"""The iteration, its stopping tests, and the loops that run it."""
