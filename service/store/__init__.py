"""Streams, samples and events on disk."""
