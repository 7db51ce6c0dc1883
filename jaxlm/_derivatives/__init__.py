"""Derivatives of a solution, from the implicit function theorem."""
