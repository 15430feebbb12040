"""Training, versions, refits and backtests on a stream's own baselines, on a real server."""

import io
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from subspace_cusum import Client
from tests.commands import command
from tests.fleet import DAY, FAULTY, HEALTHY, SETTINGS, START, add_pump, as_csv
from tests.servers import wait_until
from tests.signals import KNOWN_NOISE, assert_problem

NAMED = {"channels": ["a", "b", "c"], "arl": 1e9, "warmup": 1000, "sample_rate": 1}


def noise(count, seed=0):
    return np.random.default_rng(seed).standard_normal((count, 3))


def bursts(seed, level=0):
    values = level + noise(3000, seed)
    values[np.arange(3000) % 1000 // 100 == 5, 1] *= 6
    return values - [0, 5 * level, 0] * (np.arange(3000) % 1000 // 100 == 5)[:, None]


def post(server, path, **body):
    return server.http.post(f"/streams/{path}", json=body).raise_for_status().json()


def patch(server, name, **changes):
    return server.http.patch(f"/streams/{name}", json=changes).raise_for_status().json()


def kept(server, name="s"):
    listed = server.http.get(f"/streams/{name}/baselines").raise_for_status().json()["baselines"]
    return [(each["number"], each["source"], each["in_force"]) for each in listed]


def episodes(events):
    return [(e["type"], e["index"]) for e in events if e["type"] in ("alarm", "clear")]


def test_stored_samples_train_without_real_alarms_and_any_version_comes_back(server):
    server.create("s", **NAMED)
    server.post("s", noise(2000), start_time="2026-01-01T00:00:00Z")
    alarm = server.post("s", bursts(1)[:1000])["events"][0]
    server.http.patch(f"/alarms/{alarm['id']}", json={"verdict": "real"})
    server.post("s", 30 + noise(3000, 2))
    reply = post(server, "s/train", to="2026-01-01T00:50:00Z", exclude=[[0, 500]])
    assert 2300 < reply["events"][-1]["samples"] < 2410
    assert post(server, "s/train", to=3000, keep_real=True)["events"][-1]["samples"] == 3000
    reply = post(server, "s/train", **{"from": 3000})
    assert (reply["state"], reply["next_offset"], reply["baseline"]) == ("monitoring", 6000, 4)
    server.kill()
    server.start()
    assert server.post("s", 30 + noise(500, 3))["events"] == []
    assert post(server, "s/baselines/1/activate")["events"][-1]["type"] == "ready"
    assert server.post("s", 30 + noise(200, 4))["state"] == "alarm"
    assert kept(server) == [(1, "warm-up", True), *((n, "samples", False) for n in (2, 3, 4))]
    for _ in range(3):
        post(server, "s/train", to=1000)
    assert [number for number, *_ in kept(server)] == [3, 4, 5, 6, 7]
    gone = server.http.post("/streams/s/baselines/1/activate")
    assert_problem(gone, 404, "baseline_not_found", "it keeps 3, 4, 5, 6, 7")
    listed = server.http.get("/streams/s/baselines").json()["baselines"]
    sizes = sum(each["kept_bytes"] for each in listed)
    assert server.metric('retained_bytes{kind="training"}') == sizes
    server.http.delete("/streams/s")
    assert server.metric('retained_bytes{kind="training"}') == 0


def test_a_file_trains_a_declared_stream_and_a_restart_keeps_it(start_server, tmp_path):
    table = '[streams.p]\ncontext = ["speed"]\nactive_when = {channel = "mode", equals = "AUTO"}\n'
    (config := tmp_path / "c.toml").write_text(f'{table}settle = "1h"\n')
    server = start_server("--config", config)
    query = {"without": "2026-03-05/2026-03-07", "to": "2026-03-25"}
    reply = server.http.post("/streams/p/train", content=as_csv(FAULTY), params=query).json()
    assert (reply["state"], reply["next_offset"]) == ("monitoring", 0), reply
    assert "576 were excluded" in reply["notes"][-1]
    patch(server, "p", labels={"site": "north"})
    server.stop()
    server.start()
    lines = as_csv(FAULTY).splitlines(keepends=True)
    sent = server.http.post("/streams/p", content="".join(lines[:2] + lines[26 * DAY :])).json()
    assert sent["events"][0]["channels"][0]["name"] == "winding"
    assert kept(server, "p") == [(1, "file", True)]


def test_a_refusal_names_its_cause_and_changes_nothing(server):
    server.create("s", **NAMED)
    server.create("known", **KNOWN_NOISE)
    server.post("s", noise(1500))
    rows = "\n".join(",".join(map(str, row)) for row in noise(300))
    for name, body, cause in [
        ("s", '{"from": 1500}', "got 0"),
        ("s", '{"to": 50}', "expected 200 samples or more, got 50"),
        ("s", '{"exclude": [[0, 9999]]}', "1500 are excluded"),
        ("s", '{"exclude": [[9, 3]]}', "swap them"),
        ("s", '{"form": 3}', "form"),
        ("s", f"a,b,x\n{rows}", "'x'"),
        ("s", "a,b\n" + "1,2\n3,5\n" * 200, "lacks the stream's 'c'"),
        ("known", "", "noise_power is given"),
        ("new", "[[1, 2], [3, 4]]", "got 2"),
    ]:
        refused = server.http.post(f"/streams/{name}/train", content=body)
        assert (refused.status_code, cause in refused.json()["detail"]) == (422, True), refused.text
    assert kept(server) == [(1, "warm-up", True)]
    assert_problem(server.http.post("/streams/new/train"), 404, "stream_not_found")


def test_the_stream_is_watched_during_a_fit_and_a_kill_leaves_it_as_it_was(server):
    server.create("s", **NAMED | {"channels": 12, "context": ["0"]})
    random = np.random.default_rng(0)
    server.post("s", random.standard_normal((1200, 12)))
    history = random.standard_normal((130_000, 12))
    history[:, 1:] += np.sin(history[:, :1])
    np.save(body := io.BytesIO(), history)
    with ThreadPoolExecutor() as pool:
        training = pool.submit(server.http.post, "/streams/s/train", content=body.getvalue())
        wait_until(lambda: server.metric("pending_bytes") >= history.nbytes, "the upload")
        assert server.post("s", 20 * random.standard_normal((200, 12)))["state"] == "alarm"
        assert not training.done()
        server.kill()
    server.start()
    assert kept(server) == [(1, "warm-up", True)]
    assert server.http.get("/streams/s").json()["state"] == "alarm"


def pumps(context):
    told = 'active_when = {channel = "running", above = 0.5}\nsettle = "1h"\n'
    return f'[streams."pump-*"]\ncontext = {context}\n{told}'


def test_an_edit_of_the_configuration_refits_and_undoing_it_goes_back(start_server, tmp_path):
    (config := tmp_path / "c.toml").write_text(pumps(["speed", "flow"]))
    server = start_server("--config", config, "--keep-samples-size", "1B")
    server.create(
        "pump-1", **{name: SETTINGS[name] for name in ("channels", "sample_rate", "warmup")}
    )
    server.post("pump-1", HEALTHY, start_time=f"{START}Z")
    wait_until(lambda: server.metric('retained_bytes{kind="samples"}') == 0, "retention")
    check = ["serve", "--check", "--config", config, "--data-dir", server.data_dir]
    assert "changes no stream" in command(*check).out
    config.write_text(pumps(["speed"]) + "[streams.new]\n")
    assert command(*check).out.splitlines() == [
        'pump-1: context ["speed", "flow"] -> ["speed"]; '
        "baseline 1 would be refitted from its rows",
        "new: would be created",
    ]
    assert server.http.get("/streams").json()["total"] == 1
    for context, in_force in ((["speed"], 2), (["speed", "flow"], 1)):
        config.write_text(pumps(context))
        server.stop()
        server.start()
        assert kept(server, "pump-1") == [
            (1, "warm-up", in_force == 1),
            (2, "refit", in_force == 2),
        ]
        assert episodes(server.post("pump-1", HEALTHY[: 3 * DAY])["events"]) == []
    assert post(server, "pump-1/baselines/2/activate")["settings"]["context"] == ["speed"]
    config.write_text(pumps(["absent"]))
    assert command(*check).status == 1


def test_without_its_rows_a_change_pages_and_can_be_undone(start_server):
    server = start_server("--keep-training-size", "1B")
    server.create("s", **NAMED)
    server.post("s", noise(1500))
    wait_until(lambda: server.metric('retained_bytes{kind="training"}') == 0, "retention")
    reply = patch(server, "s", context=["c"])
    [warning] = reply["events"]
    assert (reply["state"], warning["code"]) == ("learning", "baseline_dropped")
    assert "undo the change to go back to baseline 1" in warning["message"]
    server.post("s", noise(100))
    assert patch(server, "s", context=None)["baseline"] == 1
    assert post(server, "s/relearn")["state"] == patch(server, "s", band=[0.1, 0.3])["state"]
    assert post(server, "s/baselines/1/activate")["settings"]["band"] is None
    assert server.post("s", bursts(1))["events"][0]["type"] == "alarm"


def test_a_backtest_with_unchanged_settings_is_what_happened(server):
    server.create("s", **NAMED)
    server.post("s", np.vstack([noise(1000), bursts(1)]))
    server.post("s", bursts(2)[:580])
    post(server, "s/rearm")
    server.post("s", bursts(2)[580:])
    post(server, "s/relearn")
    server.post("s", np.vstack([40 + noise(1000), bursts(3, 40)]))
    last = server.events("s", "alarm")[-1]
    server.http.patch(f"/alarms/{last['id']}", json={"verdict": "normal"})
    server.post("s", bursts(4, 40))
    patch(server, "s", context=["c"])
    server.post("s", bursts(5, 40))
    happened = episodes(server.events("s"))
    assert len(happened) > 18
    for start in (0, 2200, 8300):
        found = post(server, "s/backtest", baseline="in_force", **{"from": start})
        assert episodes(found["events"]) == [each for each in happened if each[1] >= start]
        assert found["notes"] == []
    week = {"from": 14_000}
    assert post(server, "s/backtest", baseline=3, **week)["monitored"] == 3000
    assert episodes(post(server, "s/backtest", baseline=1, **week)["events"])[0][1] < 14_100
    refitted = post(server, "s/backtest", baseline="in_force", settings={"context": ["a"]}, **week)
    assert (len(episodes(refitted["events"])), refitted["monitored"]) == (6, 3000)
    trained = post(server, "s/backtest", train={"from": 7000, "to": 8000}, **week)
    assert len(episodes(trained["events"])) == 6
    assert [number for number, *_ in kept(server)] == [1, 2, 3]
    assert_problem(
        server.http.post("/streams/s/backtest", json={"baseline": 9}), 404, "baseline_not_found"
    )


def test_the_client_trains_on_a_frame_of_words_and_times(server):
    add_pump(server, "p", HEALTHY[:DAY])
    times = START + np.arange(len(HEALTHY)) * np.timedelta64(5, "m")
    with Client(server.url) as client:
        reply = client.train("p", HEALTHY, times, stop="2026-03-21", exclude=[(0, DAY)])
        [baseline] = client.baselines("p")
    assert (reply["next_offset"], baseline["offered"], baseline["excluded"]) == (DAY, 20 * DAY, DAY)
    assert baseline["first_time"][:10] == "2026-03-02"


@pytest.mark.parametrize("rate", [{}, {"sample_rate": None}])
def test_the_report_has_machines_alarms_sensors_and_time_not_watched(server, rate):
    markup = "<script>alert(1)</script>"
    times = (START + np.arange(len(FAULTY)) * np.timedelta64(5, "m")).astype(str).tolist()
    flat = HEALTHY.copy()
    flat[30 * DAY :, 3] = np.nan
    for name, rows, site in (
        ("<b>bad", FAULTY, "a"),
        ("flat", flat[: 32 * DAY], "a"),
        ("far", FAULTY[:9], "b"),
    ):
        own = {"labels": {"site": site}, "false_alarm_every": None, "arl": 1e6} | rate
        server.create(name, **SETTINGS | own)
        body = {
            "samples": np.where(np.isnan(rows), None, rows).tolist(),
            "times": times[: len(rows)],
        }
        server.http.post(f"/streams/{name}", json=body).raise_for_status()
    alarm = server.events("<b>bad", "alarm")[-1]
    server.http.patch(f"/alarms/{alarm['id']}", json={"verdict": "real", "note": markup})
    query = {"from": "2026-03-26", "to": "2026-04-04", "label": "site=a"}
    page = server.http.get("/report", params=query).raise_for_status().text
    assert not any(text in page for text in ("<script", "<b>", "far", "src=", "href="))
    assert "real: &lt;script&gt;" in page
    assert "<h3>&lt;b&gt;bad</h3>" in page
    assert 'Z" fill="#a9dcc0"' in page
    assert "<td>flat</td><td>vibration</td><td>values missing</td>" in page
    assert "<td>flat</td><td>48 h</td>" in page or "<td>flat</td><td>2 days</td>" in page
    assert "<td>&lt;b&gt;bad</td><td>–</td>" in page
    query["from"] = "2026-04-03"  # an episode that began earlier still counts
    assert "<h3>&lt;b&gt;bad</h3>" in server.http.get("/report", params=query).text


def test_a_backtest_of_known_noise_has_the_names_that_a_batch_gave(server):
    server.create("s", noise_power=1, arl=1e9)
    sent = post(server, "s", channels=["x", "y", "z"], samples=bursts(1).tolist())["events"]
    found = post(server, "s/backtest", baseline="in_force")["events"]
    assert [e["channels"] for e in found] == [e["channels"] for e in sent] != []
