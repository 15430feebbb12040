"""Remembered patterns: a signature from one example, and an exact CUSUM on its beam."""
