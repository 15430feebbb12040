"""From rows and their times to white noise of unit power."""
