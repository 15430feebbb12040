"""Channels that each have their own start and rate, as in miniSEED."""
