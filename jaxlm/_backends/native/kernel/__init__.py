"""A whole program: its control flow, and the loop over members."""
