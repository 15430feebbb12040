"""Snapshots: their bytes, and a migration from each earlier format version."""
