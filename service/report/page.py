"""The report as HTML. It is built as a tree, so that users' text can only ever be text."""

import time
from collections.abc import Iterable, Sequence
from typing import Any
from xml.etree.ElementTree import Element, tostring

import numpy as np

from service.report.findings import Episode, Findings, findings_of, lead_trace
from service.store.event_fields import iso_time
from service.store.store import Store
from service.streams import fleet
from service.wording import duration, figure, on_one_line

POLICY = "default-src 'none'; style-src 'unsafe-inline'"
_WORST, _MOST_ROWS = 10, 500
_WIDTH, _HEIGHT, _LEFT = 720, 130, 70
_NOW = {"silent": "sends nothing", "damaged": "is damaged", "unwatched": "has no watched channel"}
_STYLE = """
body { font: 10.5pt/1.4 system-ui, sans-serif; color: #16202e }
body { max-width: 60em; margin: 2em auto; padding: 0 1em }
h1 { font-size: 1.6em } h2 { margin-top: 1.6em; border-bottom: 1px solid #c9d0da }
h3 { margin: 1em 0 .2em }
h2, h3 { break-after: avoid }
p { margin: .3em 0 } small, text { color: #556070; fill: #556070; font-size: 11px }
table { border-collapse: collapse; width: 100% } tr, article { break-inside: avoid }
th, td { text-align: left; vertical-align: top }
th, td { padding: .25em .7em .25em 0; border-bottom: 1px solid #e3e7ec }
td, h3, p { overflow-wrap: break-word } svg { width: 100% } * { print-color-adjust: exact }
@page { margin: 15mm } @media print { body { margin: 0; max-width: none } }
"""


def _tag(name: str, *children: Element | str, **attributes: object) -> Element:
    node = Element(name, {key.replace("_", "-"): str(value) for key, value in attributes.items()})
    node.text = on_one_line("".join(each for each in children if isinstance(each, str)))
    node.extend([each for each in children if not isinstance(each, str)])
    return node


def _table(headings: Sequence[str], rows: Sequence[Iterable[str]], if_none: str) -> list[Element]:
    if not rows:
        return [_tag("p", if_none)]
    head = _tag("thead", _tag("tr", *(_tag("th", each) for each in headings)))
    body = (_tag("tr", *(_tag("td", cell) for cell in row)) for row in rows[:_MOST_ROWS])
    more = [_tag("p", f"And {len(rows) - _MOST_ROWS:,} more.")] * (len(rows) > _MOST_ROWS)
    return [_tag("table", head, _tag("tbody", *body)), *more]


def _when(moment: str | None) -> str:
    return (moment or "")[:16].replace("T", " ")


def _length(seconds: float) -> str:
    return duration(seconds) if seconds else "–"


def report(store: Store, period: tuple[int, int], labels: Sequence[str]) -> bytes:
    """Blocks."""
    chosen = (each for each in fleet.members(store) if fleet.has_labels(each, labels))
    found = [findings_of(store, member, period) for member in chosen]
    worst = sorted((f for f in found if f.suspect), key=lambda f: (-f.seconds_in_alarm, -f.peak))
    alarms = sorted(
        (e for f in found for e in f.episodes), key=lambda e: e.alarm["time"], reverse=True
    )
    title = f"Report from {_when(iso_time(period[0]))} to {_when(iso_time(period[1]))} UTC"
    verdicts = [each.alarm["verdict"] for each in alarms]
    summary = (
        f"Streams{' with ' * bool(labels)}{', '.join(labels)}: {len(found):,}. "
        f"Alarms: {len(alarms):,}, of which {verdicts.count('real')} were judged real "
        f"and {verdicts.count('normal')} normal."
    )
    body = [
        _tag("h1", title),
        _tag("p", summary),
        _tag(
            "small",
            f"Made by subspace-cusum at {_when(iso_time(time.time_ns()))}. All times are UTC.",
        ),
        _tag("h2", "The worst machines"),
        *(
            [_machine(store, each, period) for each in worst[:_WORST]]
            or [_tag("p", "None had an alarm that stands.")]
        ),
        _tag("h2", "Alarms"),
        *_table(
            ("Time", "Stream", "Lasted", "What was found", "Verdict"),
            list(map(_alarm, alarms)),
            "None.",
        ),
        _tag("h2", "Sensors that need attention"),
        *_table(
            ("Stream", "Channel", "Trouble", "Warnings", "Latest"),
            _troubles(found),
            "None gave a warning.",
        ),
        _tag("h2", "Time not watched"),
        _tag(
            "small",
            "No samples came, or a baseline was being learned. It is counted over whole days.",
        ),
        *_table(("Stream", "Not watched", "Inactive", "Watched"), _coverage(found), "No streams."),
    ]
    head = _tag(
        "head",
        _tag("meta", charset="utf-8"),
        _tag("meta", http_equiv="Content-Security-Policy", content=POLICY),
        _tag("meta", content="width=device-width, initial-scale=1"),
        _tag("title", title),
        _tag("style", _STYLE),
    )
    head[2].set("name", "viewport")
    page = tostring(_tag("html", head, _tag("body", *body), lang="en"), "unicode", method="html")
    return f"<!doctype html>\n{page}\n".encode()


def _alarm(episode: Episode) -> list[str]:
    alarm = episode.alarm
    lasted = _length(episode.seconds) + ", and goes on" * episode.is_open
    verdict = ": ".join(filter(None, [alarm["verdict"] or "not judged", alarm["note"]]))
    what = alarm.get("explanation") or f"A change on {alarm['channels'][0]['name']}."
    return [_when(alarm["time"]), alarm["stream"], lasted, what, verdict]


def _troubles(found: Sequence[Findings]) -> list[list[str]]:
    now = [
        [f.member.row.name, "all", _NOW[c], "", "now"]
        for f in found
        if (c := f.member.condition) in _NOW
    ]
    now += [
        [f.member.row.name, f"{unsound} of them", "not fully watched", "", "now"]
        for f in found
        if (unsound := f.member.activity.unsound)
    ]
    warned = [(f.member.row.name, *key, *own) for f in found for key, own in f.troubles.items()]
    warned.sort(key=lambda each: -each[3])
    return now + [[*names, f"{count:,}", _when(last)] for *names, count, last in warned]


def _coverage(found: Sequence[Findings]) -> list[list[str]]:
    known = sorted(
        ((f.coverage, f.member.row.name) for f in found if f.coverage),
        key=lambda e: -e[0].unwatched,
    )
    rows = [[name, *map(_length, reversed(own))] for own, name in known]
    return rows + [[f.member.row.name, "not recorded", "", ""] for f in found if not f.coverage]


def _machine(store: Store, found: Findings, period: tuple[int, int]) -> Element:
    longest, count = max(found.suspect, key=lambda each: each.seconds), len(found.suspect)
    labels = "".join(f"; {name}: {value}" for name, value in found.member.profile.labels.items())
    facts = (
        f"{count} alarm{'s' * (count != 1)}, {duration(found.seconds_in_alarm)} in alarm; "
        f"highest deviation {figure(found.peak, 3)}{labels}"
    )
    said = " ".join(
        filter(None, (e.get("explanation") for e in (longest.alarm, longest.clear or {})))
    )
    trace = lead_trace(store, found, period)
    chart = _chart(trace) if trace else [_tag("small", "Its samples are no longer kept.")]
    return _tag(
        "article", _tag("h3", found.member.row.name), _tag("small", facts), _tag("p", said), *chart
    )


def _chart(trace: dict[str, Any]) -> list[Element]:
    (channel,), index, lead = trace["channels"], trace["index"], trace["alarm"]["channels"][0]
    active = np.where(trace["active"], 1.0, np.nan)
    ends = {
        end: channel.get(end, active * np.nan) * active for end in ("min", "max", "low", "high")
    }
    known = np.clip(
        [value for own in ends.values() for value in own[np.isfinite(own)]] or [0], -1e300, 1e300
    )
    bottom, top = float(known.min()), float(known.max())

    def across(places: Any) -> Any:
        return np.interp(places, index[[0, -1]], [_LEFT, _WIDTH])

    def ribbon(low: Any, high: Any, **looks: object) -> Element:
        drawn, path = np.flatnonzero(np.isfinite(low + high)), ""
        for run in filter(len, np.split(drawn, np.flatnonzero(np.diff(drawn) > 1) + 1)):
            x = across(index[np.r_[run, run[::-1]]])
            y: Any = np.interp(np.r_[low[run], high[run[::-1]]], [bottom, top], [_HEIGHT, 5])
            path += "M" + " ".join(f"{a:.1f},{b:.1f}" for a, b in zip(x, y, strict=True)) + "Z"
        return _tag("path", d=path, **looks)

    start, stop = across([trace["alarm"]["index"], trace["until"]])
    unit, foot = lead.get("unit") or "", _HEIGHT + 16
    drawing = _tag(
        "svg",
        _tag(
            "rect",
            x=f"{start:.1f}",
            width=f"{max(stop - start, 1):.1f}",
            height=_HEIGHT,
            fill="#fbe3e1",
        ),
        ribbon(ends["low"], ends["high"], fill="#a9dcc0"),
        ribbon(ends["min"], ends["max"], fill="#33415a", stroke="#33415a", stroke_width=0.8),
        _tag("text", f"{top:.4g} {unit}", y=12),
        _tag("text", f"{bottom:.4g} {unit}", y=_HEIGHT),
        _tag("text", _when(trace["time"][0]), x=_LEFT, y=foot),
        _tag("text", _when(trace["time"][-1]), x=_WIDTH, y=foot, text_anchor="end"),
        viewBox=f"0 0 {_WIDTH} {foot + 4}",
        role="img",
        aria_label="Measured against expected",
    )
    key = f"{channel['name']}: measured in grey, expected in green, and the time in alarm in red."
    return [drawing, _tag("small", key)]
