"""Many curves, in the containers that people keep them in."""
