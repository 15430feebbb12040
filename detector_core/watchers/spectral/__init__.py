"""Subspace-CUSUM in the bins of a short-time transform. docs/method.md outlines it."""
