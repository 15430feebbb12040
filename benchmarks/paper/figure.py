"""The paper's figures, redrawn from our measurements."""

from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, ScalarFormatter

from benchmarks.paper.report import short
from benchmarks.paper.reproduce import ARLS, WINDOWS, Curves

# The paper's own colours for its four curves; ours are dashed.
_STYLES = ("ko-", "bs-", "g^-", "rv-", "cs--", "mD--")


def draw(curves: Curves, path: Path) -> None:
    """Delay against ARL, delay against the window, and the best window against ARL."""
    figure = Figure(figsize=(13, 4.4), layout="constrained")
    against_arl, against_window, best = figure.subplots(1, 3, width_ratios=(5, 4, 4))
    figure.suptitle("k = 5, θ = 1, σ² = 1; bars and bands are two standard errors")

    for (name, delays), style in zip(curves.delays.items(), _STYLES, strict=True):
        means, errors = [delay.mean for delay in delays], [2 * delay.error for delay in delays]
        against_arl.errorbar(ARLS, means, errors, fmt=style, label=name, markersize=4, capsize=2)
    against_arl.set(xscale="log", yscale="log", xlabel="ARL", ylabel="delay after noise (samples)")
    against_arl.set_yticks([20, 50, 100, 200, 500, 1000])
    against_arl.yaxis.set(major_formatter=ScalarFormatter(), minor_formatter=NullFormatter())

    for place, arl in enumerate(ARLS):
        delays = [curves.by_window[window][place] for window in WINDOWS]
        means = [delay.mean for delay in delays]
        (line,) = against_window.plot(WINDOWS, means, label=f"ARL {short(arl)}")
        low, high = ([delay.mean + side * delay.error for delay in delays] for side in (-2, 2))
        against_window.fill_between(WINDOWS, low, high, color=line.get_color(), alpha=0.25)
        window = curves.windows["measured best"][place]
        against_window.plot(window, means[window - 1], "rv", markersize=5)
    against_window.set(xlabel="window w", ylabel="Subspace-CUSUM delay from zero", ylim=(50, 300))

    for (name, windows), style in zip(curves.windows.items(), ("rv-", "ko--", "bs:"), strict=True):
        best.plot(ARLS, windows, style, label=name, markersize=5)
    best.set(xscale="log", xlabel="ARL", ylabel="window w", ylim=(0, 50))

    for axes in figure.axes:
        axes.grid(alpha=0.3)
        axes.legend(fontsize=8.5, ncols=2 if axes is against_window else 1)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
