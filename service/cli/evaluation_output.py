"""What `evaluate` prints."""

import json
from collections.abc import Sequence
from typing import Any

from service.cli.evaluation import Outcome, Result
from service.cli.output.terminal import note, say
from service.formats.maintenance_log import LogEntry
from service.store.event_fields import iso_time
from service.wording import duration

_MONTH = 365.25 * 86400 / 12
_WEEK = 7 * 86400 * 10**9


def print_scores(results: Sequence[Result], rates: Sequence[str], as_json: bool) -> None:
    events = [
        _described(result.machine, entry, [each.first_alarms[n] for each in result.outcomes], rates)
        for result in results
        for n, entry in enumerate(result.scored)
    ]
    totals = [_total(rate, [r.outcomes[n] for r in results]) for n, rate in enumerate(rates)]
    if unscored := sum(len(result.unscored) for result in results):
        note(f"note: events outside the time that was watched, and so not scored: {unscored}")
    if early := sum(map(_missed_after_an_alarm, results)):
        note(f"note: missed events with an alarm in the week before them: {early}; see --lead")
    if as_json:
        print(json.dumps({"events": events, "rates": totals}))
        return
    rows = [
        [
            e["machine"],
            e["kind"],
            e["time"][:16].replace("T", " "),
            *map(_warning, e["warning_seconds"].values()),
        ]
        for e in events
    ]
    if rows:
        _print_table(
            ["Machine", "Event", "Failure or end (UTC)", *(f"At {r}" for r in rates)], rows
        )
        say("")
    rows = [
        [
            each["false_alarm_every"],
            f"{each['found']} of {len(events)}",
            f"{len(each['other_alarms'])}",
            f"{each['other_alarms_a_month']:.2f}",
            f"{each['percent_in_alarm']:.1f}%",
        ]
        for each in totals
    ]
    headings = [
        "One false alarm every",
        "Found",
        "Other alarms",
        "A machine and month",
        "Time in alarm",
    ]
    _print_table(headings, rows)
    normal = duration(totals[0]["normal_seconds"])
    say(f"The other alarms and the time in alarm are of the {normal} outside the logged events.")


def _described(
    machine: str, entry: LogEntry, alarms: list[int | None], rates: Sequence[str]
) -> dict[str, Any]:
    ahead = [None if alarm is None else (entry.end - alarm) / 1e9 for alarm in alarms]
    known = {"machine": machine, "kind": entry.kind, "time": iso_time(entry.end)}
    return known | {"warning_seconds": dict(zip(rates, ahead, strict=True))}


def _total(rate: str, outcomes: list[Outcome]) -> dict[str, Any]:
    seconds = sum(each.normal_seconds for each in outcomes)
    others = [iso_time(time) for each in outcomes for time in each.other_alarms]
    return {
        "false_alarm_every": rate,
        "found": sum(alarm is not None for each in outcomes for alarm in each.first_alarms),
        "other_alarms": others,
        "other_alarms_a_month": len(others) * _MONTH / (seconds or 1),
        "percent_in_alarm": 100 * sum(each.held_seconds for each in outcomes) / (seconds or 1),
        "normal_seconds": seconds,
    }


def _missed_after_an_alarm(result: Result) -> int:
    first = result.outcomes[0]
    missed = (
        e for e, alarm in zip(result.scored, first.first_alarms, strict=True) if alarm is None
    )
    return sum(any(0 < (e.start or 0) - t < _WEEK for t in first.other_alarms) for e in missed)


def _warning(seconds: float | None) -> str:
    if seconds is None:
        return "missed"
    return f"found {duration(abs(seconds))} {'before' if seconds >= 0 else 'after'}"


def _print_table(headings: list[str], rows: list[list[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(headings, *rows, strict=True)]
    for row in (headings, *rows):
        say("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())
