"""The page's calculations, called in the browser."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.servers import Server

CALL = """async ([file, name, values]) => (await import(`./dashboard/${file}`))[name](...values)"""
START = np.datetime64("2026-03-02T08:00:00", "ms")


@pytest.fixture(scope="module")
def page(browser, tmp_path_factory):
    with (
        Server(tmp_path_factory.mktemp("server")) as server,
        browser.new_context(timezone_id="Asia/Kolkata") as context,
    ):
        page = context.new_page()
        page.goto(server.url)
        yield page


def call(page, file, name, *values):
    return page.evaluate(CALL, [file, name, list(values)])


def time_axis(page, milliseconds):
    times = [f"{START + np.timedelta64(int(each), 'ms')}Z" for each in milliseconds]
    indexes = list(range(len(times)))
    return call(page, "charts/time-axis.js", "timeAxis", indexes, times, [0, len(times)], 1000)


@pytest.mark.parametrize(
    ("name", "values", "text"),
    [
        ("howOften", [8.64e6, 100], "a day"),
        ("howOften", [1e6, 100], "every 2.8 hours"),
        ("howOften", [2.592e6, 1], "every 30 days"),
        ("howOften", [1e15, 1], "every 32 million years"),
        ("howOften", [1e6, None], "every 1 million samples"),
        ("length", [120, 100], "1.2 s"),
        ("length", [3, 1 / 180], "9 min"),
        ("length", [1.2, None], "1 sample"),
        ("number", [1e12], "1e12"),
        ("number", [1.5e-10], "1.5e-10"),
        ("number", [12345.6], "12,346"),
        ("number", [-0.0], "0"),
        ("number", [None], "–"),
        ("fullTime", ["2026-03-02T20:00:52.120456Z"], "2026-03-03 01:30:52.120 UTC+5:30"),
    ],
)
def test_wording(page, name, values, text):
    assert call(page, "wording.js", name, *values).replace("\xa0", " ") == text


def test_a_steady_clock_gets_ticks_at_round_local_times(page):
    axis = time_axis(page, np.arange(600) * 60_000)
    assert axis["labels"][:2] == ["14:00", "15:00"]
    assert axis["positions"][:2] == [30, 90]
    assert axis["title"] == "2026-03-02, UTC+5:30"


def test_samples_that_share_an_arrival_time_are_counted_instead(page):
    axis = time_axis(page, np.repeat([0, 70], 300))
    assert axis["title"] == "Sample"
    assert axis["labels"] == [f"{position:,}" for position in axis["positions"]]


@pytest.mark.parametrize(("jump", "label"), [(3_600_000, "14:35:00"), (-3_600_000, "12:35:00")])
def test_ticks_after_a_jump_of_the_clock_tell_the_time_there(page, jump, label):
    axis = time_axis(page, np.arange(600) * 1000 + (np.arange(600) >= 275) * jump)
    labels = dict(zip(axis["positions"], axis["labels"], strict=True))
    assert (labels[100], labels[300]) == ("13:31:40", label)


@given(st.lists(st.sampled_from([0, 1, 10, 1000, -1000, 10**9]), min_size=1, max_size=60))
def test_ticks_rise_and_stay_on_the_chart_whatever_the_clock_does(page, steps):
    axis = time_axis(page, np.cumsum(steps))
    positions = axis["positions"]
    assert len(positions) == len(axis["labels"]) <= 14
    assert positions == sorted(set(positions))
    assert all(0 <= position <= len(steps) for position in positions)


@given(st.floats(0.1, 1e6), st.floats(-10, 1e300))
def test_the_threshold_stays_readable_beside_any_statistic(page, threshold, peak):
    heights = page.evaluate(
        """async ([threshold, peak]) => {
          const { statisticScale } = await import("./dashboard/charts/statistic-scale.js");
          const { height, ticks } = statisticScale([null, peak], [threshold, threshold]);
          return [threshold, peak, ...ticks].map(height);
        }""",
        [threshold, peak],
    )
    assert all(0 <= height <= 1 for height in heights)
    assert heights[0] > 0.2
    assert (heights[1] >= heights[0]) == (peak >= threshold)


def test_long_names_keep_the_part_that_tells_them_apart(page):
    names = [f"north-plant.line-4.{part}.acceleration-vertical" for part in ("pump", "fan")]
    fitted = call(page, "charts/lane-labels.js", "laneLabels", names, "12px sans-serif", 70)
    assert fitted["labels"] == ["…pump…", "…fan…"]


def test_the_policy_stops_inline_scripts(page):
    assert page.evaluate(
        """() => {
          const script = document.createElement("script");
          script.textContent = "window.ran = true";
          document.head.append(script);
          return window.ran === undefined;
        }"""
    )
