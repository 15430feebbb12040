"""The learned baseline on real recordings and simulated noise: `python -m benchmarks.scorecard`."""
