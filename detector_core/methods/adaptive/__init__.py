"""The adaptive method, which needs no SNR and no window."""
