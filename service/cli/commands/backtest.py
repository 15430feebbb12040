"""`subspace-cusum backtest`."""

from typing import Annotated, Any

import typer

from detector_core.settings import Settings
from service.cli.flags import (
    DEFAULT_URL,
    FromFlag,
    JsonFlag,
    ToFlag,
    UrlFlag,
    flags_of,
    given_settings,
)
from service.cli.output.event_lines import print_event
from service.cli.output.terminal import note
from service.cli.remote import connected


@flags_of(Settings)
def backtest(
    stream: Annotated[str, typer.Option(metavar="NAME", help="Whose samples and settings to use.")],
    start: FromFlag = None,
    stop: ToFlag = None,
    baseline: Annotated[
        str | None,
        typer.Option(
            metavar="NUMBER",
            help="Run on this baseline, or with in_force on the one of the time, and not warm up.",
        ),
    ] = None,
    as_json: JsonFlag = False,
    url: UrlFlag = DEFAULT_URL,
    **flags: Any,
) -> None:
    """Print what other settings would have found in a stream's stored samples.

    Nothing changes. --from and --to may also be samples' positions.
    """
    with connected(url, stream=stream) as client:
        own: Any = int(baseline) if baseline and baseline.isdecimal() else baseline
        found = client.backtest(
            stream, start=start, stop=stop, baseline=own, **given_settings(flags)
        )
        span = range(found["from"], found["to"])
        real = sum(event["index"] in span for event in client.events(stream, types="alarm"))
    for event in found["events"]:
        print_event(event, as_json)
    for remark in found["notes"]:
        note(f"note: {remark}")
    count = sum(event["type"] == "alarm" for event in found["events"])
    alarms = f"{count} alarm{'s' * (count != 1)}"
    note(f"{alarms} in {len(span):,} samples, where the stream raised {real}")
