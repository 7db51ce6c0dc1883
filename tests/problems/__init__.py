"""Test problems, shared by the tests, the benchmarks and the notebooks."""
