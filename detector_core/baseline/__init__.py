"""From raw samples to white noise of unit power."""
