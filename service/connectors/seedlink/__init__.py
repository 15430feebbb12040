"""Seismic records from a SeedLink server."""
