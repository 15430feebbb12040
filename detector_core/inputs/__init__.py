"""Checks samples and their times, and reports the sensors' faults."""
