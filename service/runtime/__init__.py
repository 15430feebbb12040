"""Options, start-up, logs and metrics: the only package that knows every part."""
