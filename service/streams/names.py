"""What a stream may be called, and patterns of such names."""

from collections.abc import Iterable, Iterator

MAX_NAME_LENGTH = 200


class NamePatterns:
    """In a pattern, * stands for any text and every other character for itself."""

    def __init__(self, patterns: Iterable[str]) -> None:
        self._exact: set[str] = set()
        # By the text before the first star and after the last, so that few need trying.
        self._middles: dict[tuple[str, str], list[list[str]]] = {}
        for pattern in set(patterns):
            if "*" in pattern:
                head, *middle, tail = pattern.split("*")
                self._middles.setdefault((head, tail), []).append(middle)
            else:
                self._exact.add(pattern)
        self._ends = {(len(head), len(tail)) for head, tail in self._middles}

    def __contains__(self, name: str) -> bool:
        return next(self.matching(name), None) is not None

    def matching(self, name: str) -> Iterator[str]:
        if name in self._exact:
            yield name
        for head, tail in self._ends:
            first, last = name[:head], name[len(name) - tail :]
            for middle in self._middles.get((first, last), ()) if head + tail <= len(name) else ():
                if _holds_in_order(name[head : len(name) - tail], middle):
                    yield "*".join((first, *middle, last))


def _holds_in_order(text: str, parts: list[str]) -> bool:
    start = 0
    for part in parts:
        if (found := text.find(part, start)) < 0:
            return False
        start = found + len(part)
    return True


def matches(name: str, patterns: Iterable[str]) -> bool:
    return name in NamePatterns(patterns)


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
