"""The empirical constants of the model of normal: chosen by measurement, and derived from nothing.

`python -m benchmarks.constants` halves and doubles each of them on real recordings.
"""

# The expectation.
LEAST_GAIN = 0.02  # of the cross-validated error, for which a richer model is taken
EXTRAPOLATION_ERROR = 1 / 3  # of what is predicted beyond the training's context
SETTLING = 0.8  # of the allowance for a move of the expected level, which the next row keeps
QUIETEST = 0.25  # of a channel's mean noise: the least that is expected in any context
ROWS_PER_WEIGHT = 16
LEAST_NOISE = 0.01  # of its spread, for a channel without noise, such as a historian's lines
OTHER_VALUE = 5.0  # the residual of a constant channel that takes another value

TAIL_SHAPE = 0.075
TAIL_WEIGHT = 16
DRIFT_SHAPE = 0.075
DRIFT_WEIGHT = 8
BURST_SHAPE = 0.25
BURST_WEIGHT = 16
CLUSTERED = 2.5
BURSTY = 1.4
SEEN = 0.5
RELEASE = 0.5
REACH = 10.0
DRIFT = 5.0
LOUDER = 4.0
LOOKS = 4
NOISE_LOOKS = 8
SHORTEST_SCALE = 2
SCALES = 3
STATES = 128
STATES_PER_BLOCK = 8
LEAST_SPREAD = 0.25
LEAST_DISTANCE = 2.0
OFTEN = 2
CALM = 48
WAIT = 8
SURGES = 1
COMPRESS = 1
WEIGHTS = 0
TOL = 1.15
MASK = 0
WC = 1
WP = 1
KNEE = 1e9
ANY = 0
KINK = 1
REACH2 = 0
GAMMA = 0
GB = 1
MARGINAL = 2
FLOOR = 0.1
SEEN = 1
BURST_SHAPE = 0.33
ANY = 1
REACH2 = 0.4
TAIL_SHAPE = 0.07
KINK = 0.05
WH = 0
STEP0 = 1e-3
S0 = 0.25
S1 = 0.25
LOOKS = 3
KINK = 0.2
POOL = 0
DM = 2
LEAST_DISTANCE = 2.5
GAMMA = 0.1
CLEAN = 1
WC = 3
WP = 2
WH = 0.15
DRIFT_SHAPE = 0.04
LOUDER = 5
LEAST_DISTANCE = 2
