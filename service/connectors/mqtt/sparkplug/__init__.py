"""Sparkplug B 3.0, as a listening host application."""
