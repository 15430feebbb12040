"""Sensors whose clocks or names go wrong, on a real server."""

import numpy as np
import pytest

from tests.readings import NAMES, START, codes, readings_of, send, stored
from tests.servers import Server, wait_until
from tests.signals import KNOWN_NOISE, episodes

SETTINGS = KNOWN_NOISE | {"channels": NAMES, "sample_rate": 10, "max_lateness": "0.5s"}
QUIET = np.random.default_rng(0).standard_normal((1000, 3)) / 2
YEAR = 365 * 86400


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("clocks")) as running:
        yield running


def moved(readings, seconds):
    return [each | {"time": each["time"] + seconds} for each in readings]


def wait_for_rows(server, stream, count):
    wait_until(lambda: server.http.get(f"/streams/{stream}").json()["next_offset"] == count, "rows")


def test_rows_of_next_year_cost_no_reading_or_alarm_and_no_search_by_time(server):
    server.create("ahead", **SETTINGS)
    readings = readings_of(QUIET)
    readings[2100:2106] = moved(readings[2100:2106], YEAR)
    send(server, "ahead", readings)
    wait_for_rows(server, "ahead", 1000)
    later = moved(readings_of(episodes()), 100)
    send(server, "ahead", later)
    wait_for_rows(server, "ahead", 2000)
    np.testing.assert_array_equal(stored(server, "ahead")[1000:], episodes())
    assert {"clock_set_back", "alarm"} <= set(codes(server.events("ahead")))
    found = server.http.get("/streams/ahead/position", params={"time": START + 100.1}).json()
    assert found == {"index": 1001}
    assert send(server, "ahead", later)["repeated"] == len(later)


@pytest.mark.parametrize("digits", [0, 9])
def test_in_autumn_new_values_at_old_times_are_followed_through_a_kill(start_server, digits):
    server, values = start_server(), (3 * QUIET).round(digits)
    server.create("autumn", **SETTINGS | {"max_lateness": "2s"})
    send(server, "autumn", summer := readings_of(values[:600]))
    again = send(server, "autumn", summer[300:])
    assert (again["repeated"], again["late"], again["events"]) == (1500, 0, [])
    winter = send(server, "autumn", moved(readings_of(values[600:]), 10))
    assert winter["late"] + winter["accepted"] > 300
    server.kill()
    wait_for_rows(server.start(), "autumn", 1000)
    np.testing.assert_array_equal(stored(server, "autumn"), values)
    assert codes(server.events("autumn")).count("clock_set_back") == 1


@pytest.mark.parametrize("period", [0.03, 0.09, 0.1, 0.35, None])
def test_a_file_that_is_sent_again_is_no_new_time_at_any_pace_of_its_sensors(server, period):
    random, name = np.random.default_rng(1), f"again-{period}"
    server.create(name, **SETTINGS)
    readings = [
        {"channel": channel, "time": START + time, "value": random.normal()}
        for channel in NAMES
        for time in np.cumsum([period] * 300 if period else random.exponential(0.3, 300)).tolist()
    ]
    send(server, name, readings)
    wait_until(lambda: not send(server, name, [])["waiting"], "the last rows")
    # Another stream's last row shows that the lateness has passed.
    server.create(f"{name}-timer", **SETTINGS | {"max_lateness": "0.7s"})
    send(server, f"{name}-timer", readings_of(QUIET[:5])[:-1])
    wait_for_rows(server, f"{name}-timer", 5)
    reply = send(server, name, readings)
    assert (reply["accepted"], reply["rows"]) == (0, 0)
    assert "clock_set_back" not in codes(server.events(name))


def test_a_sensor_whose_name_keeps_changing_leaves_the_others_watched_and_pages(server):
    values = np.random.default_rng(2).standard_normal((3000, 4))
    values[2800:, :3] += 6
    server.create("churn", sample_rate=10, max_lateness="0.2s")
    for start in range(0, 3000, 300):
        names = [*NAMES, f"node-{start}"]
        send(server, "churn", moved(readings_of(values[start : start + 300], names), start / 10))
    wait_for_rows(server, "churn", 3000)
    events = server.events("churn")
    assert codes(events).count("warmup_stalled") == 1
    assert [event["index"] >= 2800 for event in events if event["type"] == "alarm"] == [True]
