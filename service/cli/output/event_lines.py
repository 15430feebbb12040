"""Events as lines, for people or for programs."""

import json

from service.cli.output.terminal import say
from service.wording import Event, episode_length, figure, strength_and_place, supported_rate


def print_event(event: Event, as_json: bool) -> None:
    # ASCII JSON holds no control characters, whatever the names do.
    say(json.dumps(event) if as_json else describe(event))


def describe(event: Event) -> str:
    """One line: when, where and what."""
    place = [event.get("time"), event.get("stream"), event["type"].upper()]
    start = "  ".join([*filter(None, place), f"at sample {event['index']}"])
    if event["type"] == "alarm":
        return (
            f"{start}, began at {event['onset_index']}, {strength_and_place(event)}{_why(event)}"
            f"{_review(event)}"
        )
    if event["type"] == "clear":
        ending = f"{start}, after {episode_length(event)}, peak {figure(event['peak'])}"
        if not event.get("channels"):
            return ending
        return f"{ending}, {strength_and_place(event)}{_why(event)}"
    if event["type"] == "ready":
        caveat = event.get("supported_arl") and f"; {supported_rate(event['supported_arl'])}"
        return f"{start}, baseline learned{caveat or ''}"
    return f"{start}: {event.get('message', '')}"


def _why(event: Event) -> str:
    return f". {event['explanation']}" if event.get("explanation") else ""


def _review(alarm: Event) -> str:
    marks = [f"id {alarm['id']}"] if "id" in alarm else []
    marks += [mark for mark in ("silenced", "acknowledged") if alarm.get(mark)]
    if alarm.get("acknowledged_by") not in (None, "anonymous"):
        marks[-1] += f" by {alarm['acknowledged_by']}"
    marks += [f"judged {alarm['verdict']}"] if alarm.get("verdict") else []
    marks += [f"note: {alarm['note']}"] if alarm.get("note") else []
    return f" [{', '.join(marks)}]" if marks else ""
