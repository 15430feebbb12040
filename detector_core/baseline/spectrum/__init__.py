"""The baseline of the spectral method: what is normal at each frequency."""
