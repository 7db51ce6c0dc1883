"""Lanes that refill in a `lax.while_loop`: for accelerators, export, and what native can't do."""
