"""Minimising under constraints, by sequential quadratic programming in a trust region."""
