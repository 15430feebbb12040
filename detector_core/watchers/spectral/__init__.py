"""Subspace-CUSUM in the bins of a short-time transform. docs/method.md outlines it.

On Gaussian noise a whitened bin is a complex Gaussian vector of unit power. Overlapping frames make
it a moving average, which is undone, so that frames are independent. Each bin's direction depends
on earlier frames alone, so its score is exponential whatever that direction is, and a pool's is
gamma. A cell is thus a scalar CUSUM with a known law, whose mean frames to a false alarm, N,
`limits` solves. With c cells in the frames that come every h samples, alarms come at a rate of at
most the sum of c / (h N), and every cell gets the N at which that is the bins' share of the budget.
Cells that share samples tend to alarm together, so the true ARL is somewhat longer.
"""
