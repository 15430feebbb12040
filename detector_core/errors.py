"""The errors that the detector raises."""


class DetectorError(ValueError):
    """Input that the detector refuses; nothing has changed. `code` is stable."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(code, message)
        self.code = code
        self.message = message

    def __str__(self) -> str:
        return self.message


class SnapshotError(DetectorError):
    """Bytes that are not a snapshot which this version can restore."""
