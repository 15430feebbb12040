"""The one table of each statistic's share of the false alarms that `arl` allows."""

# With `min_sensors` or `patterns`, those watchers divide this part, and the method has the rest.
ARRAY_WATCHERS = 1 / 2
# Of the spectral method's part, for its Subspace-CUSUM. The bins of its spectra have the rest.
BROADBAND = 1 / 4
# Of the bins' part, for the envelope where that is watched. With `speed` it has the method's.
ENVELOPE = 1 / 8
# Of the method's part, on a learned baseline. With `noise_power` the method has all of it.
LEARNED = {
    "method": 0.8,
    "unfamiliar": 0.05,
    "slow_change": 0.05,
    "strong_change": 0.05,
    "new_channels": 0.05,
}
