"""The elementary and special functions, inline, so that nothing depends on a C library."""
