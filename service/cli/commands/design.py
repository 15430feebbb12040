"""`subspace-cusum design`."""

import json
from typing import TYPE_CHECKING, Annotated, Any

import typer

from detector_core.settings import Settings
from service.cli.bearing import bearing_orders
from service.cli.failure import CommandError
from service.cli.flags import flags_of, given_settings
from service.cli.output.terminal import say
from service.wording import duration

if TYPE_CHECKING:
    from detector_core.design import Design


@flags_of(Settings)
def design(
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
    balls: Annotated[
        int | None,
        typer.Option(min=3, metavar="COUNT", help="A bearing's balls or rollers in one row."),
    ] = None,
    ball_diameter: Annotated[float, typer.Option(metavar="LENGTH", show_default=False)] = 0.0,
    pitch_diameter: Annotated[float, typer.Option(metavar="LENGTH", show_default=False)] = 0.0,
    contact_angle: Annotated[float, typer.Option(metavar="DEGREES")] = 0.0,
    **flags: Any,
) -> None:
    """Print the window, drift, threshold and delay for some settings.

    The values are for white Gaussian noise. A learned baseline recalibrates them on real noise.
    Given a bearing's geometry, it prints that bearing's fault orders instead.
    """
    if balls or ball_diameter or pitch_diameter:
        if not balls:
            raise CommandError("give --balls too: a bearing's orders depend on how many there are")
        orders = bearing_orders(balls, ball_diameter, pitch_diameter, contact_angle)
        listed = ", ".join(f"{name}={order}" for name, order in orders.items())
        say(json.dumps({"fault_orders": orders}) if as_json else f"--fault-orders '{listed}'")
        return
    settings = Settings(**given_settings(flags))
    vector = settings.direction or (settings.known_subspace or [()])[0]
    channels = settings.channel_count or len(vector)
    if not channels:
        raise CommandError("give --channels: the design depends on how many there are")
    settings.check_width(channels)
    from detector_core.methods import design_for

    found = design_for(settings, channels - len(settings.known_subspace or ()))
    if as_json:
        say(json.dumps(found.to_dict()))
        return
    say(f"Method {found.method}, {channels} channels, rank {found.rank}, SNR {found.snr:g}")
    rows = _rows(found, settings.sample_rate)
    widths = [max(len(row[column]) for row in rows) for column in (0, 1)]
    say("")
    for name, value, paper in rows:
        say(f"{name:<{widths[0]}}   {value:<{widths[1]}}   {paper}".rstrip())


def _rows(found: "Design", rate: float | None) -> list[tuple[str, str, str]]:
    def samples(count: float | None, rate: float | None = rate) -> str:
        if count is None:
            return ""
        number = f"{count:,.0f}" if 100 <= count < 1e10 else f"{count:.3g}"
        return f"{number} samples" + (f" ({duration(count / rate)})" if rate else "")

    def number(value: float | None) -> str:
        return f"{value:.6g}" if value else ""

    paper = found.paper
    rows = [
        ("Window", samples(found.window), samples(paper.window if paper else None, None)),
        ("Drift", number(found.drift), number(paper.drift if paper else None)),
        ("Threshold", number(found.threshold), number(paper.threshold if paper else None)),
        ("False alarm every", samples(found.arl), ""),
        (
            "Expected delay",
            samples(found.expected_delay),
            samples(paper.expected_delay if paper else None, None),
        ),
        (
            "Delay if direction known",
            samples(found.oracle_delay),
            samples(paper.oracle_delay if paper else None, None),
        ),
        ("Mean score after change", number(found.changed_score), ""),
        ("Tail exponent", number(found.tail_exponent), ""),
    ]
    heading = [("", "In force", "The paper's asymptotic formulas")] if paper else []
    return heading + [row for row in rows if row[1]]
