"""What a stream may be called."""

MAX_NAME_LENGTH = 200


def check_stream_name(name: str) -> None:
    """Raise ValueError unless the name can be one segment of a URL and one line of a log."""
    if not 0 < len(name) <= MAX_NAME_LENGTH:
        raise ValueError(
            f"expected a stream name of 1 to {MAX_NAME_LENGTH} characters, got {len(name)}"
        )
    # U+FFFD stands for bytes that were not UTF-8, which would make different names one.
    if not name.isprintable() or "/" in name or "\ufffd" in name or name in (".", ".."):
        raise ValueError(
            f"expected a stream name of printable text without '/', other than '.' or '..'; "
            f"got {name!r}"
        )
