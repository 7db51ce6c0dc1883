"""User code as a jaxpr and its data."""
