"""The folder of real recordings, which are not part of the project."""

import os
from pathlib import Path

_BESIDE_CHECKOUT = Path(__file__).resolve().parents[2] / "shared" / "data"
RECORDINGS = Path(os.environ.get("SUBSPACE_CUSUM_RECORDINGS", _BESIDE_CHECKOUT))
