"""Known quantities, from `context` and `cycles`, that predict each channel's level and noise."""
