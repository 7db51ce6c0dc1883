"""A rule for each of JAX's primitives."""
