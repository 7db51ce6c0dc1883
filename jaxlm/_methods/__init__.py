"""One method a file. Each judges the last trial and proposes the next."""
