"""The drift and threshold in force: the model's, raised by as much as the evidence calls for."""

import math
from dataclasses import replace
from typing import NamedTuple

from detector_core.calibration.evidence import Evidence, Inflation
from detector_core.design import Design
from detector_core.design.paper import information
from detector_core.methods import Rule, recipe_of
from detector_core.methods.table import METHODS
from detector_core.settings import Settings

HIGHEST_SNR = 1e6
_WHITENING_ERROR = 1.5  # about three times the usual excess power in the worst direction
_NO_INFLATION = Inflation(1.0, 1.0, 1.0)


class Calibration(NamedTuple):
    """The model's design for the chosen SNR, in kept samples, and the evidence that adjusts it."""

    model: Design
    evidence: Evidence | None

    def inflation(self) -> Inflation:
        """The factors by which real noise raises the model's values."""
        return self.evidence.inflation(self.model) if self.evidence else _NO_INFLATION

    def supported_arl(self) -> float:
        """The longest that the evidence can vouch for, in kept samples."""
        return self.evidence.reach(self.model) if self.evidence else math.inf

    def design(self, settings: Settings, inflation: Inflation, asked: Design) -> Design:
        """The design in force, never looser than the one `asked`. Its `snr` can beat the drift."""
        model = self.model
        if self.evidence is None:
            return model
        drift = settings.drift or max(self.drift(inflation), asked.drift)
        threshold = max(model.threshold * inflation.for_threshold, asked.threshold)
        threshold = settings.threshold or threshold
        snr = model.snr
        while snr < HIGHEST_SNR and self.climb(snr, drift) < self._model_climb() / 8:
            snr *= 2
        return replace(
            model,
            snr=snr,
            drift=drift,
            threshold=threshold,
            expected_delay=min(self.delay(snr, drift, threshold), model.arl),
            changed_score=model.changed_score and self.climb(snr, 0.0),
            tail_exponent=model.tail_exponent and model.tail_exponent / inflation.for_threshold,
        )

    def drift(self, inflation: Inflation) -> float:
        """The calibrated drift."""
        if recipe_of(self.model.method).rule != Rule.SHIRYAEV_ROBERTS:
            return self.model.drift * inflation.for_drift
        # The scores are log-likelihood ratios, so changes too weak to trust are charged off.
        too_weak = (information(1 + self.model.snr) - information(2.0)) / 2
        # Given time they would even show the whitening's own error, which goes with this root.
        error = _WHITENING_ERROR * math.sqrt(inflation.margin - 1)
        return self._excess() + too_weak + information(max(inflation.for_drift**2, 1 + error))

    def delay(self, snr: float, drift: float, threshold: float) -> float:
        """The model's delay, stretched by the higher threshold and the slower climb to it."""
        model, climb = self.model, self.climb(snr, drift)
        if climb <= 0:
            return math.inf
        wait = recipe_of(model.method).lookahead(model)
        stretch = threshold / model.threshold * self._model_climb() / climb
        return wait + max((model.expected_delay - wait) * stretch, 1.0)

    def climb(self, snr: float, drift: float) -> float:
        """The statistic's mean rise a sample, after a change of this SNR."""
        return recipe_of(self.model.method).changed_score(self.model, snr) + self._excess() - drift

    def _excess(self) -> float:
        """How far the noise's mean score lies above the model's."""
        if self.evidence is None or recipe_of(self.model.method).rule == Rule.CHART:
            return 0.0
        return max(self.evidence.mean - (self.model.rank if self.model.drift else 0), 0.0)

    def _model_climb(self) -> float:
        model = self.model
        # A method that takes no SNR has its delay quoted for 1, whatever it is calibrated for.
        snr = model.snr if "snr" in METHODS[model.method].takes else 1.0
        return max(recipe_of(model.method).changed_score(model, snr) - model.drift, 1e-9)
