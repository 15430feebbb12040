"""Rotating machines: repeated impacts, and with `speed` every order of the shaft."""
