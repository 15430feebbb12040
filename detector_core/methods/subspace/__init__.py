"""Subspace-CUSUM, the paper's method. docs/method.md explains it.

Every sample needs the leading eigenvectors of its own window. `method` chooses between two paths,
`narrow` and `wide`, and owns the state. Both keep the covariance by updates, and solve consecutive
windows side by side in vector lanes: by `householder` or by `lanczos`, and then by `tridiagonal`.
At rank r the solver runs r times, each time without the directions already found.

A score is within 1e-6 |x|^2 of that by `numpy.linalg.eigh` wherever the eigenvalues at the rank's
edge differ by more than 0.1%, and the last one used is at least 0.001 of the first. With a smaller
gap the directions are still orthonormal and chosen without the sample, so the false-alarm rate
holds. A huge sample leaves no trace once it is out of the window.

Groups of windows sit at fixed positions in the stream, and no lane depends on a later one. So
scores are the same to the last bit for any split into calls, and a call with one sample costs a
whole group.
"""

from detector_core.methods.subspace.method import SubspaceCusum, compile_kernels, memory_needed

__all__ = ["SubspaceCusum", "compile_kernels", "memory_needed"]
