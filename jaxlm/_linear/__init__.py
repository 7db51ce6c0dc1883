"""Jacobians and damped linear solves: factor once, solve many times."""
