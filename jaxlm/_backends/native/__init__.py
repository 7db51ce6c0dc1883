"""A program as one LLVM function, in which each number is a vector of lanes."""
