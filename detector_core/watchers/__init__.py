"""Statistics that run beside the method: coincidence of sensors, and remembered patterns."""
