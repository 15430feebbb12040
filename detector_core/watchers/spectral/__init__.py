"""Subspace-CUSUM in the bins of a short-time transform. docs/spectral.md derives it."""
