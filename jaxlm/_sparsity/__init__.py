"""The pattern of a sparse Jacobian: finding it, colouring it, and factoring on the host."""
