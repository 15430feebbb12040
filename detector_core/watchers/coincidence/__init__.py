"""Finds power that rises on `min_sensors` sensors within seconds, whatever its waveform.

A wave reaches each sensor at its own time, so it is not rank one. Here each sensor's log energy
over a window becomes a standard score. The `min_sensors - 1` highest scores are dropped, and the
squares of the other positive ones add up. Windows of several lengths do so side by side, each on
the whole band and on its two halves. docs/guides/seismic.md shows it in use.
"""
