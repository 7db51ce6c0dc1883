"""Numbers, instructions, buffers, lazy arrays and loops. It knows LLVM, and not JAX."""
