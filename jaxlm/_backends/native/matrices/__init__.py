"""Products and factorisations of one member's large matrices. Their code doesn't grow with size."""
