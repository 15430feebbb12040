"""miniSEED, read through libmseed."""
