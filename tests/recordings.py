"""Where the real recordings are. They are not part of the project."""

import os
from pathlib import Path

import pytest

from benchmarks.recordings_folder import RECORDINGS


def recording(name):
    """The path of a recording. A test skips without it, except under CI, where it fails."""
    path = Path(RECORDINGS, name)
    if not path.exists():
        missing(f"the recording {name} is not in {RECORDINGS}")
    return path


def missing(reason):
    """Skip for want of something outside the project; under CI, fail."""
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)
