"""The streams on Ray actors, behind any number of front ends. Only `actors` imports Ray."""
