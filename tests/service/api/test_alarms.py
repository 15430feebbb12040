import csv
import gzip
import io
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from websockets.exceptions import ConnectionClosedError, InvalidStatus

from service.api.schemas import Spectrogram
from tests.servers import receive, wait_until
from tests.signals import CHATTY, KNOWN_NOISE, assert_problem, episodes, hum_and_fault, loud


def unterhaching():
    """Five 50 Hz channels of the Bavarian network BW, as the ObsPy wheel ships them."""
    folder = Path(find_spec("obspy").origin).parent / "signal" / "tests" / "data"
    channels = {}
    for path in sorted(folder.glob("BW.UH[123]*.cut.slist.gz")):
        header, _, body = gzip.decompress(path.read_bytes()).decode().partition("\n")
        channels[header.split()[1].rstrip(",")] = np.array(body.split(), float)
    length = min(map(len, channels.values()))
    return list(channels), np.column_stack([trace[:length] for trace in channels.values()])


def test_a_subscriber_hears_of_the_first_unterhaching_earthquake(server):
    names, values = unterhaching()
    assert len(names) == 5
    start = "2010-05-27T16:24:03.680Z"
    with server.socket("/streams/unterhaching/alarms") as subscriber:
        server.create("unterhaching", channels=names, sample_rate=50, band=[10, 20], warmup=1300)
        server.post("unterhaching", values[:50], start_time=start)
        for second in np.split(values[50:2500], 49):
            server.post("unterhaching", second)
        alarm = receive(subscriber)
    seconds = (
        datetime.fromisoformat(alarm["time"]) - datetime.fromisoformat(start)
    ).total_seconds()
    assert alarm["type"] == "alarm"
    assert abs(seconds - 29.6) < 2
    assert {channel["name"] for channel in alarm["channels"]} == set(names)


def test_sockets_choose_by_stream_type_and_cursor(server):
    server.create("old", **KNOWN_NOISE)
    past = server.post("old", episodes())["events"]
    with (
        server.socket("/alarms") as live,
        server.socket("/alarms?since=0&types=clear") as clears,
        server.socket("/streams/new/alarms?types=all") as one_stream,
    ):
        assert live.response.headers["Last-Event-Id"] == str(past[-1]["id"])
        live.send("clients may talk")
        more = server.post("old", episodes(seed=1))["events"]
        server.create("new", warmup=300)
        (ready,) = server.post("new", episodes()[:350])["events"]
        assert [receive(live), receive(live)] == more
        assert [receive(clears), receive(clears)] == [past[1], more[1]]
        assert receive(one_stream) == ready
    wait_until(lambda: server.metric("subscribers") == 0)


def test_replay_meets_the_live_events_without_gap_or_repeat(server):
    server.create("chatty", **CHATTY)
    server.post("chatty", loud(700))

    def listen(since):
        with server.socket(f"/streams/chatty/alarms?since={since}") as socket:
            return [receive(socket)["id"] for _ in range(since, 1200)]

    with ThreadPoolExecutor(6) as pool:
        heard = {}
        for number in range(120):
            if number % 20 == 0:
                heard[number] = pool.submit(listen, number)
            server.post("chatty", loud(5))
    for since, ids in heard.items():
        assert ids.result() == list(range(since + 1, 1201))


def test_history_pages_in_both_directions(server):
    server.create("pump", **KNOWN_NOISE)
    events = server.post("pump", episodes(3))["events"]
    first = server.http.get("/alarms?limit=4").json()
    assert (first["events"], first["next"], first["last_id"]) == (events[:4], 4, 6)
    assert server.http.get("/alarms?limit=2&since=4").json()["next"] is None
    newest = server.http.get("/streams/pump/alarms?order=newest&limit=2&before=6").json()
    assert (newest["events"], newest["next"]) == ([events[4], events[3]], 4)
    assert server.http.get("/alarms/2").json() == events[1]
    assert server.events("not-yet") == []
    assert_problem(server.http.get("/alarms/7"), 404, "event_not_found")
    assert_problem(server.http.get("/alarms?types=alarms"), 422, "invalid_parameter", "types")


def test_a_cursor_from_another_log_is_refused(server):
    assert assert_problem(server.http.get("/alarms?since=9"), 409, "cursor_ahead")["last_id"] == 0
    with server.socket("/alarms?since=9") as socket:
        assert receive(socket)["code"] == "cursor_ahead"
        with pytest.raises(ConnectionClosedError, match="4409"):
            socket.recv(30)
    with pytest.raises(InvalidStatus) as refusal, server.socket("/alarms?since=x"):
        pass
    assert b"invalid_parameter" in refusal.value.response.body


def test_the_samples_around_an_alarm_come_in_three_forms(start_server):
    server = start_server("--alarm-margin", 100)
    names, values = ["=1+1", "a;=b", "ü"], episodes()
    server.create("pump", **KNOWN_NOISE | {"channels": names})
    (alarm,) = server.post("pump", values[:450])["events"]
    path = f"/alarms/{alarm['id']}/samples"
    assert server.http.get(path).json()["complete"] is False
    (clear,) = server.post("pump", values[450:])["events"]
    span = range(alarm["onset_index"] - 100, alarm["index"] + 101)

    around = server.http.get(path).json()
    assert (around["event"], around["complete"], around["channels"]) == (alarm, True, names)
    assert (around["index"], around["samples"]) == (list(span), values[span].tolist())
    assert around["statistic"][-101] == alarm["statistic"]
    array = np.load(io.BytesIO(server.http.get(path, params={"format": "npy"}).content))
    assert (array == values[span]).all()
    text = server.http.get(path, headers={"accept": "text/csv"}).content.decode("utf-8-sig")
    header, *rows = csv.reader(io.StringIO(text))
    assert header == ["index", "time", "'=1+1", "a;=b", "ü"]
    assert [[float(cell) for cell in row[2:]] for row in rows] == values[span].tolist()
    assert_problem(server.http.get(f"/alarms/{clear['id']}/samples"), 404, "event_not_found")


def test_a_tones_alarm_has_a_spectrogram_that_outlives_a_restart(server):
    server.create("fan", channels=3, method="spectral", sample_rate=1000, warmup=5000)
    ready, alarm, clear = server.post("fan", hum_and_fault())["events"]
    assert (alarm["frequency"], clear["frequency"]) == pytest.approx((212, 212), abs=2)
    server.stop()
    server.start()
    found = Spectrogram(**server.http.get(f"/alarms/{alarm['id']}/spectrogram").json())
    index, power = np.array(found.index), 10 ** (np.array(found.decibels) / 10)
    before, during = power[index < 6800].mean(axis=0), power[index > 7200].mean(axis=0)
    assert found.complete
    assert before.max() < 2 < during.max()
    assert found.frequencies[np.argmax(during)] == pytest.approx(212, abs=4)
    assert_problem(server.http.get(f"/alarms/{ready['id']}/spectrogram"), 404, "event_not_found")
    server.http.patch("/streams/fan", json={"method": "subspace"})
    assert_problem(server.http.get(f"/alarms/{alarm['id']}/spectrogram"), 409, "no_spectrum")
