"""Sparse Jacobians: their patterns, their entries from a few products, and their factors."""
