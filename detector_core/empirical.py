"""The empirical constants of the model of normal: chosen by measurement, and derived from nothing.

`python -m benchmarks.constants` halves and doubles each of them on real recordings.
"""

# The expectation.
LEAST_GAIN = 0.02  # of the cross-validated error, for which a richer model is taken
ROWS_PER_WEIGHT = 16  # of a regression on the other channels
EXTRAPOLATION_ERROR = 1 / 3  # of what is predicted beyond the training's context
SETTLING = 0.8  # of the allowance for a move of the expected level, which the next row keeps
OTHER_VALUE = 5.0  # the residual of a constant channel that takes another value

# The noise.
QUIETEST = 0.25  # of a channel's mean noise: the least that is expected in any context
KINK = 0.4  # of its spread: the least innovation of a channel that is drawn in straight lines
GAUSSIAN_TOLERANCE = 1.15  # the compressor leaves quantiles up to so many times a Gaussian's
TRACKING = 1000  # the fewest kept samples over which level and gain follow the noise

# Drift. Residuals are in units of their spread.
LEAST_DRIFT = 5.0  # times the scatter from one sample to the next
LEAST_SCATTER = 0.01
LOUDER = 3.0  # the least factor by which the noise must rise or fall
LEVEL_LOOKS, NOISE_LOOKS = 3, 6  # for which a view must stay out

# The memory.
STATES = 128  # of the training, at each time scale; as many later ones are kept
STATES_PER_BLOCK = 8  # the most that are added
LEAST_SPREAD = 0.25  # of a feature
SPREADS_IN_HABIT = 4.0  # at most; so a feature that is mostly still does not outweigh the rest
WALK = 2.0  # times its move over a block: the least spread of a feature that wanders
LEAST_DISTANCE = 2.0  # a limit is at least so many times the usual distance, and so much more
OFTEN = 2  # returns of a state that raised an alarm, which make it familiar
WAIT, CALM = 8, 48  # kept samples that open and close an episode

# The calibrator's priors on the shape of a tail: the exponent by which peaks grow with time.
BURST_SHAPE = 0.33  # of the method's statistic on bursty noise
DAMPING = 0.09  # less for the log of its peaks over those of Gaussian noise
MEMORY_SHAPE = 0.05
DRIFT_SHAPE = 0.06  # of a view that often returns to its centre,
WANDERING_SHAPE = 5.0  # more over the square of the number of its excursions,
SPREAD_SHAPE = 0.15  # and more for the log of the highest peak over the lowest that is kept
BURSTY = 1.4  # times the peaks of Gaussian noise, from which noise begins to count as bursty;
CLUSTERED = 2.5  # and the same in standard errors of volatility clustering
REACH = 10.0  # times the samples seen: the longest ARL that they vouch for, on such noise

# Describing a change, and judging it by `watch` and `ignore_below`. They raise no alarm.
STANDS_OUT = 3.0  # standard errors, from which a channel's level has changed
NOISIER = 2.0  # the same for the factor on its noise
RELEVANT_SHARE = 1 / 4  # of a change, which the channels where it matters must carry

# Episodes.
RELEASE = 0.5  # of its limit, below which a statistic lets go
MARGINAL = 2.0  # of its limit; an episode that stays lower may have been noise
SURGE = 2.0  # times the strangest state of an episode so far, which makes a second event
PATIENCE = 2.5  # a change counts as detectable within so many times the model's delay
