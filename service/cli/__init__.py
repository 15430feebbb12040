"""The `subspace-cusum` command: one file a subcommand."""
