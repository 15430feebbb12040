"""Topic filters, and the templates that turn topics into stream names and back."""

import re
from collections.abc import Iterable
from itertools import zip_longest

from service.streams.names import MAX_NAME_LENGTH

_PLACEHOLDER = re.compile(r"\{([^{}]*)\}")
_SPARKPLUG = re.compile(
    r"spBv1\.0/([^/]+)/(?:N(?:BIRTH|DATA|DEATH)/([^/]+)|D(?:BIRTH|DATA|DEATH)/([^/]+)/[^/]+)"
)
# No topic holds a NUL, so it can stand for any stream's name.
ANY_NAME = "\0"
_MAX_TOPIC_LENGTH = 16_000 - MAX_NAME_LENGTH
_NOT_IN_A_LEVEL = {ord(sign): f"%{ord(sign):02X}" for sign in "%+#$"}


def check_filter(topic_filter: str) -> None:
    _check_text(topic_filter)
    *inner, last = topic_filter.split("/")
    if "#" in inner or any(len(level) > 1 and {*level} & {*"+#"} for level in [*inner, last]):
        raise ValueError(
            f"+ must be a whole level and # the whole last level, got {topic_filter!r}"
        )
    if inner[:1] in (["$share"], ["$queue"]):
        raise ValueError("a shared subscription would split a stream's samples among its members")


def check_topic(topic: str) -> None:
    _check_text(topic)
    if "+" in topic or "#" in topic:
        raise ValueError(f"expected a topic without the wildcards + and #, got {topic!r}")


def _check_text(topic: str) -> None:
    if not (0 < len(topic) <= _MAX_TOPIC_LENGTH and topic.isprintable()):
        raise ValueError(f"expected a topic of printable text, got {topic!r:.60}")


def check_template(template: str, names: Iterable[str]) -> None:
    known = [f"{{{name}}}" for name in names]
    rest = _PLACEHOLDER.sub(lambda found: "" if found[0] in known else found[0], template)
    if "{" in rest or "}" in rest:
        raise ValueError(f"expected no placeholder but {', '.join(known)}, got {template!r}")


def fill(template: str, values: dict[str, str]) -> str:
    return _PLACEHOLDER.sub(lambda found: values[found[1]], template)


def as_level(stream: str) -> str:
    """A stream's name with the signs that mean something in a topic percent-encoded."""
    return stream.translate(_NOT_IN_A_LEVEL)


def captures(topic_filter: str, topic: str) -> list[str] | None:
    """What each wildcard stands for in the topic, or None if the filter does not match."""
    if _hides(topic_filter, topic):
        return None
    levels, found = topic.split("/"), list[str]()
    for position, (wanted, level) in enumerate(zip_longest(topic_filter.split("/"), levels)):
        if wanted == "#":
            return [*found, "/".join(levels[position:])]
        if level is None or wanted not in ("+", level):
            return None
        if wanted == "+":
            found.append(level)
    return found


def covers(wide: str, narrow: str) -> bool:
    """Whether `wide` matches every topic that `narrow` does."""
    if _hides(wide, narrow):
        return False
    # Every topic has a first level.
    levels = ["+", "#"] if narrow == "#" else narrow.split("/")
    for outer, inner in zip_longest(wide.split("/"), levels):
        if outer == "#":
            return True
        if inner in (None, "#") or outer not in ("+", inner):
            return False
    return True


def overlap(first: str, second: str) -> bool:
    """Whether some topic matches both. Levels of `second` may hold ANY_NAME."""
    if _hides(first, second) or _hides(second, first):
        return False
    for one, other in zip_longest(first.split("/"), second.split("/")):
        if "#" in (one, other):
            return True
        if one is None or other is None:
            return False
        pattern = ".+".join(map(re.escape, other.split(ANY_NAME)))
        if "+" not in (one, other) and not re.fullmatch(pattern, one):
            return False
    return True


def edge_node(topic: str) -> str | None:
    """As GROUP/NODE, if the topic is that of a Sparkplug birth, death or data message."""
    found = _SPARKPLUG.fullmatch(topic)
    return found and f"{found[1]}/{found[2] or found[3]}"


def _hides(topic_filter: str, topic: str) -> bool:
    """MQTT keeps topics that start with $ from filters that start with a wildcard."""
    return topic.startswith("$") and topic_filter.startswith(("+", "#"))
