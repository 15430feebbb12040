"""Readings that come separately, joined into rows on one grid of times."""
