"""Batches that outgrow `vmap`, and multi-start."""
