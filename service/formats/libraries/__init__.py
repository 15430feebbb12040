"""A short adapter for each format that a library of the `formats` extra reads."""
