"""The `subspace-cusum` command."""
