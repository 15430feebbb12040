"""The spectral method's shortest frame, which is the sample itself: Subspace-CUSUM watches it.

The longer frames have a statistic for every bin, in `detector_core.watchers.spectral`.
"""

from dataclasses import replace

from detector_core import budget
from detector_core.design import Design
from detector_core.methods.protocol import Request
from detector_core.methods.subspace.recipe import SubspaceRecipe


class _SpectralRecipe(SubspaceRecipe):
    share = budget.BROADBAND

    def design(self, request: Request) -> Design:
        design = super().design(_broadband(request))
        return replace(design, arl=design.arl * budget.BROADBAND, paper=None)

    def best_window(self, request: Request) -> int:
        return super().best_window(_broadband(request))


def _broadband(request: Request) -> Request:
    return request._replace(arl=request.arl / budget.BROADBAND)


RECIPE = _SpectralRecipe()
