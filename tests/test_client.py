"""`subspace_cusum.Client` and the commands that stand on it, against real servers."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import UTC, datetime, timedelta

import httpx
import numpy as np
import pandas as pd
import pytest

import detector_core
import subspace_cusum
from subspace_cusum import Client, ClientError, RefusedError
from tests.commands import command, running, understood, write_csv
from tests.postgres import free_port
from tests.servers import Server
from tests.signals import KNOWN_NOISE, as_the_library_gives, episodes, library_events


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    with Server(tmp_path_factory.mktemp("client")) as server:
        yield server


@pytest.fixture
def client(shared):
    with Client(shared.url) as connected:
        yield connected


def test_it_offers_the_detector_s_names_and_loads_no_compiler(shared):
    for name in detector_core.__all__:
        assert getattr(subspace_cusum, name) is getattr(detector_core, name)
    script = f"""if True:
        import sys
        from subspace_cusum import Client
        Client({shared.url!r}).send("light", [[1, 2]], times=[1.7e9])
        print(sorted({{"numba", "scipy", "service", "pandas"}} & set(sys.modules)))"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[]\n"


def test_a_server_that_refuses_arrays_with_times_gets_json_from_then_on(client):
    bodies = []
    client._connection.http.event_hooks = {"request": [lambda each: bodies.append(each.content)]}
    for name, channels in (("plain-names", ["a", "b"]), ("odd-names", ["a", "time"])):
        for row in range(2):
            client.send(name, [[row, 5]], times=[1.7e9 + row], channels=channels)
        held = client.samples(name)
        assert (held.channels, held.values.tolist()) == (channels, [[0, 5], [1, 5]])
        assert held.times.astype("M8[s]").astype(int).tolist() == [1.7e9, 1.7e9 + 1]
    assert b"".join(body[:1] for body in bodies) == b"[\x93\x93[\x93{{"


def test_frames_go_by_name_and_bring_their_times(client):
    times = pd.date_range("2026-03-02 09:00", periods=6, freq="1s", tz="Europe/Berlin")
    frame = pd.DataFrame(
        {"x": np.arange(6.0), "y": pd.array([1, None, 3, 4, 5, 6], "Int64")}, times
    )
    client.send("frames", frame[:2])
    client.send("frames", frame[2:4].reset_index()[["y", "index", "x"]])
    client.send("frames", np.ma.masked_equal([[4, 5]], 5), times=times[4:5])
    assert client.send("frames", [5, 6], times=datetime(2026, 3, 2, 8, 0, 5))["next_offset"] == 6
    held = client.samples("frames")
    assert held.channels == ["x", "y"]
    np.testing.assert_array_equal(held.values.T, [range(6), [1, np.nan, 3, 4, np.nan, 6]])
    np.testing.assert_array_equal(held.times, times.tz_convert(None).to_numpy())
    assert client.samples(
        "frames", times[1], np.datetime64("2026-03-02T08:00:03")
    ).index.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("samples", "times", "words"),
    [
        ([[1, 2], [3]], None, "equal length"),
        ([[1, np.inf]], [1.7e9], "infinity"),
        ([[1j, 2]], None, "complex"),
        (np.zeros((2, 2, 2)), None, "shape"),
        ([[1, 2]], [1, 2], "a time for each"),
        (pd.DataFrame({"x": ["1"]}), None, "column 'x'"),
        (pd.Series([1, 2]), None, "Series"),
    ],
)
def test_bad_samples_are_refused_before_any_is_sent(client, samples, times, words):
    with pytest.raises(ClientError, match=words):
        client.send("untouched", samples, times)
    assert list(client.streams(search="untouched")) == []


def test_lost_replies_neither_lose_nor_repeat(client, monkeypatch):
    values, send, calls = episodes(100), httpx.Client.send, []

    def losing_every_other_reply(self, request, **options):
        response = send(self, request, **options)
        calls.append(request)
        if len(calls) % 2:
            raise httpx.ReadError("lost")
        return response

    client.create("lossy", **KNOWN_NOISE)
    monkeypatch.setattr(httpx.Client, "send", losing_every_other_reply)
    sent = client.send("lossy", values)
    assert (sent["accepted"], sent["next_offset"]) == (100_000, 100_000)
    assert as_the_library_gives(sent["events"]) == as_the_library_gives(
        library_events(KNOWN_NOISE, values)
    )
    assert client.send("lossy", values[-5:], offset=99_998)["accepted"] == 3
    np.testing.assert_array_equal(client.samples("lossy", stop=100_000).values, values)
    client.delete("lossy")
    with pytest.raises(ClientError, match="outcome is unknown"):
        client.silence("lossy", 1)


def test_sending_and_watching_carry_on_across_a_crash(server):
    values = episodes(2)
    with (
        Client(server.url) as client,
        closing(client.watch("pump", since=0)) as events,
        ThreadPoolExecutor() as pool,
    ):
        client.create("pump", **KNOWN_NOISE)
        client.send("pump", values[:1000])
        heard = [next(events)]
        server.kill()
        sending = pool.submit(client.send, "pump", values[1000:])
        server.start()
        assert sending.result(60)["accepted"] == 1000
        heard += [next(events) for _ in range(3)]
        assert heard == list(client.events("pump")) == server.events()


def test_failures_say_what_to_mend(start_server):
    server = start_server("--token", "secret")
    with (
        Client(f"127.0.0.1:{free_port()}") as nobody,
        pytest.raises(ClientError, match="cannot reach"),
    ):
        nobody.silences()
    with Client(server.url) as stranger, pytest.raises(RefusedError, match="SUBSPACE_CUSUM_TOKEN"):
        stranger.silences()
    with Client(server.url, "secret") as one, Client(server.url, "secret") as other:
        with pytest.raises(RefusedError, match="did you mean 'snr'") as refusal:
            one.create("pump", snrr=2)
        assert (refusal.value.status, refusal.value.code) == (422, "invalid_settings")
        one.send("pump", [1, 2])
        other.send("pump", [3, 4])
        with pytest.raises(ClientError, match="something else is writing"):
            one.send("pump", [5, 6])
        assert one.send("pump", [5, 6])["next_offset"] == 3


def test_every_other_route(client, tmp_path):
    values = episodes(2)
    assert client.create("fan", **KNOWN_NOISE | {"snr": np.float32(4)})["state"] == "monitoring"
    alarm = client.send("fan", values)["events"][0]["id"]
    assert client.review(alarm, verdict="normal", note="x")["notes"] == []
    assert [each["id"] for each in client.events("fan", verdict="normal", start="-1h")] == [alarm]
    assert client.review(alarm, verdict=None)["note"] == client.event(alarm)["note"] == "x"
    assert client.backtest("fan", start=900, snr=2)["events"][0]["onset_index"] in range(1395, 1405)
    np.testing.assert_array_equal(client.episode(alarm).values[:1400], values[:1400])
    client.export("fan", tmp_path / "fan.npy", 10, 20)
    np.testing.assert_array_equal(np.load(tmp_path / "fan.npy"), values[10:20])
    with pytest.raises(RefusedError):
        client.export("nothing", tmp_path / "fan.npy")
    assert [each.name for each in tmp_path.iterdir()] == ["fan.npy"]
    later = client.silence("fan", timedelta(hours=1), start=datetime.now(UTC) + timedelta(days=1))
    assert (later["active"], later in client.silences()) == (False, True)
    assert client.describe("fan")["silenced_until"] is None
    client.end_silence(later["id"])
    assert (
        client.retune("fan", noise_power=None)["state"]
        == client.relearn("fan")["state"]
        == "learning"
    )
    assert client.rearm("fan")["events"] == []
    reading = {"channel": "x", "time": datetime(2026, 1, 1), "value": np.float64(1)}
    assert client.send_readings("apart", [reading])["accepted"] == 1


def test_the_commands_of_day_two(shared, tmp_path):
    def run(*arguments):
        outcome = command(*arguments, "--url", shared.url)
        assert outcome.status == 0, outcome.err
        return outcome

    values = episodes(2)
    shared.create("mill", **KNOWN_NOISE | {"channels": ["x", "y", "z"]})
    alarm = run("send", write_csv(tmp_path / "a.csv", values), "--stream", "mill", "--json").events[
        0
    ]["id"]
    line = run("review", alarm, "--acknowledge", "--verdict", "normal", "--note", "a\x1b[2J").out
    assert f"[id {alarm}, acknowledged, judged normal, note: a\\x1b[2J]" in line
    assert len(run("events", "--stream", "mill", "--verdict", "none", "--json").events) == 1
    assert (
        "0 alarms in 2,000 samples, where the stream raised 2"
        in run("backtest", "--stream", "mill", "--noise-power", 1e3).err
    )
    run("export", "--stream", "mill", "--from", "2026-01-05T10:00:20Z", "-o", tmp_path / "b.csv")
    np.testing.assert_array_equal(understood(tmp_path / "b.csv").values, values[1000:])
    silence = run("silence", "mi*", "--for", "2h", "--reason", "seals", "--json").events[0]
    assert "of mi* from" in run("silence").out
    run("silence", "--end", silence["id"])
    command("silence", "mill", "--url", shared.url).assert_failure("--for")
    command("silence", "mill", "--for", 2, "--url", shared.url).assert_failure("a duration")
    sheet = ["--alarm", alarm, "-o", tmp_path / "c.xlsx", "--url", shared.url]
    command("export", *sheet).assert_failure("cannot write .xlsx")
    assert (
        "'knock', and the alarm is now judged real"
        in run("review", alarm, "--remember", "knock").err
    )
    with running("events", "--stream", "mill", "--csv", "--url", shared.url) as process:
        assert len(process.communicate()[0].splitlines()) == 5


def test_send_says_when_a_stream_has_not_learned(shared, tmp_path):
    normal = write_csv(tmp_path / "normal.csv", np.random.default_rng(3).standard_normal((900, 3)))
    short = command("send", normal, "--stream", "unready", "--url", shared.url).err
    assert "created stream 'unready'" in short
    assert "has not finished its warm-up" in short

    silence = command("silence", "serviced", "--for", "1h", "--json", "--url", shared.url).events[0]
    words = ["send", normal, "--train", normal, "--stream", "serviced", "--url", shared.url]
    refused = command(*words)
    assert (refused.status, "is silenced until" in refused.err) == (1, True)
    command("silence", "--end", silence["id"], "--url", shared.url)
    trained = command(*words)
    assert ("READY" in trained.out, "warm-up" in trained.err) == (True, False)


def test_send_trains_a_new_stream_and_carries_on(shared, tmp_path):
    normal = write_csv(tmp_path / "normal.csv", np.random.default_rng(3).standard_normal((900, 3)))
    recording = write_csv(tmp_path / "run.csv", episodes(), first=900)
    words = ["send", "--train", normal, "--stream", "trained", "--url", shared.url]
    with running(*words) as process:
        assert "READY" in process.communicate("")[0]
    events = command(*words, recording, "--json").events
    offline = command("detect", recording, "--train", normal, "--json").events
    assert [each["index"] - 900 for each in events] == [each["index"] for each in offline] != []
    assert "sent 0 samples" in command(*words, recording).err
    shared.post("other", episodes())
    assert "READY  at sample 999" in command(*words, recording, "--stream", "other", "--append").out
