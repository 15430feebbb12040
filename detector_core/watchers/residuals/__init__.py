"""Watches each channel's residual, whatever the method: for drift, and for unfamiliar states.

The method sees innovations, from which the autoregression has taken all that is slow or lasting.
"""
