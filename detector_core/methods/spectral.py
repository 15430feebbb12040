"""The spectral method's shortest frame, which is the sample itself: Subspace-CUSUM watches it.

The longer frames have a statistic for every bin, in `detector_core.watchers.spectral`.
"""

from dataclasses import replace

from detector_core.design import Design
from detector_core.methods.protocol import Request
from detector_core.methods.subspace.recipe import SubspaceRecipe

BROADBAND_SHARE = 1 / 4  # of the false alarms


class _SpectralRecipe(SubspaceRecipe):
    share = BROADBAND_SHARE

    def design(self, request: Request) -> Design:
        design = super().design(_broadband(request))
        return replace(design, arl=design.arl * BROADBAND_SHARE, paper=None)

    def best_window(self, request: Request) -> int:
        return super().best_window(_broadband(request))


def _broadband(request: Request) -> Request:
    return request._replace(arl=request.arl / BROADBAND_SHARE)


RECIPE = _SpectralRecipe()
