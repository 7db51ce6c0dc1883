"""Right answers, and then speed, on whatever GPU is at hand."""
