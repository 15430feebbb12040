"""The largest-eigenvalue chart, which the paper compares Subspace-CUSUM with."""
