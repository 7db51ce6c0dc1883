"""The entry points. Each turns pytrees, closures and options into one flat problem."""
