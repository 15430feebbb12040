"""From the scores of held-out noise to the drift and threshold in force."""
