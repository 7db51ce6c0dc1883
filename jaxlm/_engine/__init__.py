"""A flat problem, its iteration and its stopping tests."""
