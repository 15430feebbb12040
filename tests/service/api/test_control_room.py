"""Named users, the queue of alarms, and the record of who did what."""

import csv
import json

import numpy as np
import pytest

from tests.commands import command
from tests.servers import ServerExitedError, wait_until
from tests.service.api.test_access import bearer
from tests.signals import KNOWN_NOISE, assert_problem, episodes

USERS = """
[users.root]
role = "admin"
token = "root-secret"
[users.ada]
role = "operator"
token = { file = "ada.token" }
[users."=Bo Li"]
role = "operator"
token = { env = "BO_TOKEN" }
"""
ADA, BO = bearer("ada-secret"), bearer("bo-secret")


@pytest.fixture
def configured(start_server, tmp_path):
    def start(text, *flags, token="root-secret"):
        (tmp_path / "ada.token").write_text("ada-secret\n")
        (path := tmp_path / "room.toml").write_text(text)
        return start_server("--config", path, *flags, env={"BO_TOKEN": "bo-secret"}, token=token)

    return start


def entries(server, **query):
    """Oldest first."""
    return server.http.get("/audit", params=query).raise_for_status().json()["entries"][::-1]


def test_notes_are_a_thread_and_the_first_to_acknowledge_stays_named(configured):
    server = configured(USERS)
    server.create("pump", **KNOWN_NOISE)
    server.post("pump", episodes())
    for who, note in (ADA, "bearing?"), (ADA, "bearing?"), (BO, "no, the coupling"):
        body = {"acknowledged": True, "note": note}
        reply = server.http.patch("/alarms/1", json=body, headers=who).json()
    alarm = server.http.get("/alarms/1").json()
    assert [(note["author"], note["text"]) for note in alarm["notes"]] == [
        ("ada", "bearing?"),
        ("=Bo Li", "no, the coupling"),
    ]
    assert (alarm["acknowledged_by"], alarm["note"]) == ("ada", "no, the coupling")
    assert alarm["acknowledged_at"] == alarm["notes"][0]["time"] < alarm["notes"][1]["time"]
    assert (reply["notes"], reply["thread"]) == ([], alarm["notes"])
    first, second = entries(server, action="review")
    assert (first["user"], second["user"], second["before"]) == ("ada", "=Bo Li", {"note": None})

    refused = server.http.patch("/alarms/1", json={"remember": "x", "note": "y"}, headers=ADA)
    assert_problem(refused, 403, "forbidden", "admin")
    server.http.patch("/alarms/1", json={"acknowledged": False, "note": None}, headers=BO)
    now = server.http.get("/alarms/1").json()
    assert (now["acknowledged_by"], now["note"], now["notes"]) == (None, None, alarm["notes"])
    assert not (server.data_dir / "token").exists()


def test_every_change_is_recorded_and_outlives_its_stream(configured):
    server = configured(USERS, "--ingest-token", "sensor-secret")
    server.http.post("/streams/fan", json=[1, 2], headers=bearer("sensor-secret"))
    server.create("pump", warmup=300, channels=3)
    rows = np.random.default_rng(0).standard_normal((400, 3))
    server.post("pump", rows)
    for threshold in (1e9, 1e9, -1):  # the repeat and the refusal change nothing
        server.http.patch("/streams/pump", json={"threshold": threshold})
    server.http.patch("/streams/pump?dry_run=true", json={"threshold": 5})
    for step in ("train", "baselines/1/activate", "rearm", "relearn"):
        server.http.post(f"/streams/pump/{step}").raise_for_status()
    server.http.post("/silences", json={"streams": ["p*", "x"], "duration": "1h30m"}, headers=ADA)
    server.http.delete("/silences/1", headers=BO)
    server.http.delete("/streams/pump")
    server.kill()
    server.start()

    found = entries(server, stream="pump")
    assert [(each["user"], each["action"]) for each in found] == [
        *(("root", each) for each in ("create", "retune", "train", "activate", "rearm", "relearn")),
        ("ada", "silence"),
        ("=Bo Li", "end_silence"),
        ("root", "delete"),
    ]
    assert (found[1]["before"], found[1]["after"]) == ({"threshold": None}, {"threshold": 1e9})
    assert (found[2]["before"], found[2]["after"]) == ({"baseline": 1}, {"baseline": 2})
    assert (found[-1]["before"]["threshold"], found[-1]["after"]) == (1e9, None)
    assert [each["user"] for each in entries(server, stream="fan")] == ["ingest token"]

    whole = entries(server)
    first = server.http.get("/audit?limit=4").json()
    assert entries(server, before=first["next"]) + first["entries"][::-1] == whole
    assert entries(server, **{"from": found[-1]["time"]}) == found[-1:]
    text = server.http.get("/audit?format=csv&time_zone=Asia/Kolkata").text
    table = list(csv.DictReader(text.removeprefix("\ufeff").splitlines()))
    assert [int(row["id"]) for row in table[::-1]] == [each["id"] for each in whole]
    assert (table[1]["user"], table[1]["time"][-6:]) == ("'=Bo Li", "+05:30")
    assert "secret" not in text


def test_a_change_that_cannot_be_recorded_is_not_made(server):
    server.create("pump", **KNOWN_NOISE)
    server.stop()
    server.edit_database("UPDATE counters SET value = 0 WHERE name = 'last_audit'")
    server.start()
    assert not server.http.patch("/streams/pump", json={"snr": 9}).is_success
    assert not server.http.post("/silences", json={"streams": ["*"], "duration": 60}).is_success
    assert server.http.get("/streams/pump").json()["settings"]["snr"] == 4
    assert server.http.get("/silences").json()["silences"] == []


def test_the_configuration_is_recorded_without_its_secrets(configured, tmp_path):
    hook = (
        '[[webhooks]]\nname = "a"\nurl = "http://me:secret@127.0.0.1:1/secret"\nstreams = "none"\n'
    )
    text = f'{USERS}{hook}types = "all"\n[streams.pump]\nchannels = 3\nsnr = 2\n'
    server = configured(text)
    server.stop()
    server.start()
    assert [each["action"] for each in entries(server)] == ["configure", "create"]
    server.stop()
    edited = text.replace("snr = 2", "snr = 3").replace('"operator"', '"read"', 1)
    (tmp_path / "room.toml").write_text(edited)
    server.start()
    options, retuned = entries(server, user="configuration")[2:]
    assert options["before"] == {"users.ada.role": "operator", "streams.pump.snr": 2}
    assert options["after"] == {"users.ada.role": "read", "streams.pump.snr": 3}
    assert (retuned["stream"], retuned["after"]) == ("pump", {"snr": 3})
    server.stop()
    assert not any(b"secret" in path.read_bytes() for path in server.data_dir.iterdir())


def test_the_record_has_its_own_retention(start_server):
    server = start_server("--keep-audit", "1s")
    server.create("pump", **KNOWN_NOISE)
    server.post("pump", episodes())
    wait_until(lambda: not entries(server), "the record to expire")
    assert len(server.events()) == 2


def test_the_queue_has_open_alarms_first_and_then_the_strongest(server):
    for name, scale, stop in ("Pump-a", 1, 1000), ("pump-b", 3, 1000), ("fan", 1, 440):
        server.create(name, **KNOWN_NOISE)
        values = episodes()
        values[400:460] *= scale
        server.post(name, values[:stop])

    def queue(**query):
        query = {"acknowledged": False, "order": "worst"} | query
        page = server.http.get("/alarms", params=query).json()
        return [alarm["stream"] for alarm in page["events"]], page["count"], page["open"]

    assert queue() == (["fan", "pump-b", "Pump-a"], 3, [5])
    assert queue(limit=1, search="PUMP") == (["pump-b"], 2, [])
    assert queue(search="%") == ([], 0, [])
    server.post("fan", episodes()[460:])
    server.http.patch("/alarms/1", json={"acknowledged": True})
    assert queue() == (["pump-b", "fan"], 2, [])
    assert queue(acknowledged=True) == (["Pump-a"], 1, [])
    listed = command("events", "--unacknowledged", "--json", "--url", server.url).events
    assert [alarm["id"] for alarm in listed] == [3, 5]
    assert "anonymous  review  Pump-a  1  acknowledged false -> true" in (
        command("audit", "--url", server.url).out
    )


@pytest.mark.parametrize("trusted", ["127.0.0.0/8", "10.0.0.1"])
def test_a_proxy_names_the_user_only_from_its_own_address(configured, trusted):
    text = f'user_header = "X-User"\ntrusted_proxies = ["{trusted}"]\n{USERS}'
    server = configured(f'{text}[users."Zoë"]\nrole = "admin"', token=None)

    def access(name, *more):
        reply = server.http.get("/access", headers=[("x-user", name.encode()), *more]).json()
        return reply.get("user"), reply.get("role", reply.get("code"))

    assert server.http.get("/streams").status_code == 401
    if trusted == "10.0.0.1":
        assert access("root") == (None, None)
        return
    assert access("ada") == ("ada", "operator")
    assert access("stranger") == ("stranger", "read")
    assert access("root", *ADA.items()) == ("ada", "operator")
    assert access("configuration") == access("ada", ("x-user", "root")) == (None, "invalid_request")
    assert access("root", ("host", "rebound.example")) == (None, "host_refused")
    server.http.put("/streams/pump", headers={"x-user": "Zoë".encode()}).raise_for_status()
    assert server.http.get("/audit", headers=ADA).json()["entries"][0]["user"] == "Zoë"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('[users.eve]\nrole = "boss"\ntoken = "eve-secret"', "users.eve.role"),
        ('[users.eve]\nrole = "read"', "'eve' needs a token"),
        ('[users.eve]\nrole = "read"\ntoken = "root-secret"', "two roles or users"),
        ('[users.eve]\nrole = "read"\ntoken = { env = "UNSET" }', "'UNSET' is empty"),
        ('[users.anonymous]\nrole = "read"\ntoken = "x-secret"', "choose another"),
        ('user_header = "X-User"', "trusted_proxies"),
    ],
)
def test_a_mistake_among_the_users_is_named(configured, text, cause):
    with pytest.raises(ServerExitedError, match=cause) as refusal:
        configured(f"{text}\n{USERS}")
    assert "-secret" not in str(refusal.value)


def test_a_retune_says_beforehand_what_one_would_not_expect(server):
    server.create("pump", **KNOWN_NOISE, sample_rate=100)
    server.post("pump", episodes()[:440])

    def notes(dry_run=True, **changes):
        reply = server.http.patch("/streams/pump", params={"dry_run": dry_run}, json=changes)
        return " ".join(reply.raise_for_status().json()["notes"])

    assert notes(labels={"site": "north"}) == ""
    assert "from one in 116 days to one in 31.7 years" in notes(sample_rate=1)
    assert "end the open episode" in notes(window=7)
    assert server.http.get("/streams/pump").json()["state"] == "alarm"
    assert_problem(
        server.http.patch("/streams/pump?dry_run=1", json={"snr": 0}), 422, "invalid_settings"
    )
    notes(False, threshold=50)
    assert "overrides" in notes(False, false_alarm_every="30 days")


def test_a_silence_says_which_of_its_names_match_nothing(server):
    server.create("pump-2")
    names = ["Pump-2", "pump-*", "p*-2", "*3"]
    made = server.http.post("/silences", json={"streams": names, "duration": "90 minutes"}).json()
    assert made["unmatched"] == ["Pump-2", "*3"]
    refused = server.http.post("/silences", json={"streams": ["a", ""], "duration": "1h"})
    assert_problem(refused, 422, "invalid_parameter", "streams, item 2: expected")


def test_a_short_file_gets_a_warm_up_that_fits_it(server, tmp_path, any_seed):
    values = np.random.default_rng(any_seed).standard_normal((1440, 3))
    values[960:] += 5
    np.save(path := tmp_path / "day.npy", values)
    served = server.http.post("/detect", content=path.read_bytes()).json()
    printed = command("detect", path, "--json", "--channels", "x; y; z;", "--arl", "1,000,000")
    for events, notes in (
        (served["events"], json.dumps(served["notes"])),
        (printed.events, printed.err),
    ):
        [alarm] = (event for event in events if event["type"] == "alarm")
        assert 960 <= alarm["index"] < 980
        assert "first third (480 samples)" in notes
