"""Writing users' text to a terminal as text."""

import sys


def printable(text: str) -> str:
    """The text with escape codes, line breaks and other invisible controls spelled out."""
    if text.isprintable():
        return text
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


def note(message: str) -> None:
    """One line on standard error, which leaves standard output to the results."""
    print(printable(message), file=sys.stderr, flush=True)


def say(line: str) -> None:
    """One line of results."""
    print(printable(line), flush=True)
