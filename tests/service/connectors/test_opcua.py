import asyncio
import time
import tomllib
from contextlib import ExitStack
from itertools import pairwise

import pytest
from asyncua import ua

from service.connectors.opcua import history
from service.connectors.opcua.certificates import make_own
from service.connectors.opcua.session import as_datetime
from service.connectors.opcua.tags import Tag
from service.runtime.config import ServerConfig
from tests.commands import command
from tests.readings import codes, rows_by_time
from tests.servers import wait_until
from tests.service.connectors.opcua_plant import PASSWORD, TICK, USER, Plant, flow_at
from tests.service.connectors.plant import error_of, link

PUMPS = """
[[opcua]]
name = "plant"
url = "{url}"
security = "none"

[[opcua.subscribe]]
under = "nsu=urn:plant;s=Plant"
exclude = {exclude}
settings = {{ sample_rate = 10, max_lateness = "2s", warmup = {warmup} }}
"""
OTHERS = """
[[opcua.subscribe]]
stream = "picked"
nodes = { q = "ns=2;s=Pump2.Flow", on = "ns=2;s=Pump2.Running", lost = "ns=2;s=Pump9.Flow" }
settings = { sample_rate = 10, max_lateness = "2s" }

[[opcua.subscribe]]
stream = "unfit"
nodes = ["ns=2;s=Pump2.Flow"]
settings = { context = ["Speed"] }

[opcua.write.Pump1]
state = "ns=2;s=Pump2.State"
deviation = "ns=2;s=Pump2.Deviation"

[opcua.write.Pump2]
state = "ns=2;s=Pump2.Code"
"""


@pytest.fixture
def start_plant(tmp_path):
    with ExitStack() as stack:

        def start(**options):
            stack.callback((plant := Plant(tmp_path, **options)).kill)
            return plant.start()

        yield start


def rows_through(server, stream, seconds):
    wait_until(lambda: max(rows_by_time(server, stream), default=0) > 1000 * seconds, "the rows")
    return rows_by_time(server, stream)


def breaks(rows):
    """The stretches without a flow, as the times before and after. Every flow must be right."""
    times = [at for at, row in rows.items() if row["Flow"] is not None]
    assert [at - times[0] for at in times if rows[at]["Flow"] != flow_at(at)] == [], rows
    return [(one, other) for one, other in pairwise(times) if other - one > TICK]


def test_each_folder_becomes_a_stream_whose_state_is_written_back(start_plant, serve):
    plant = start_plant(past=3000)
    server = serve(PUMPS.format(url=plant.url, exclude=[], warmup=10_000) + OTHERS)
    assert "BadNodeIdUnknown" in error_of(server, "opcua/plant", "no node ns=2;s=Pump9.Flow")
    rows_through(server, "Pump2", 0)
    bad = plant.ask("set", "Pump2.Motor.Setpoint", 51, "BadSensorFailure")
    wait_until(lambda: time.time() > bad + 0.3, "a few rows")
    good = plant.ask("set", "Pump2.Motor.Setpoint", 52)

    # The control system's own nodes, the array, the boolean and the word are no channels.
    rows = rows_through(server, "Pump2", good)
    assert breaks(rows) == []
    for at, row in rows.items():
        held = 50 if at < round(1000 * bad) else None if at < round(1000 * good) else 52
        assert row == {"Flow": flow_at(at), "Motor.Setpoint": held}
    assert all(
        row == {"q": flow_at(at), "on": 1} for at, row in rows_through(server, "picked", 0).items()
    )
    listed = server.http.get("/streams").json()["streams"]
    assert [each["id"] for each in listed] == ["Pump1", "Pump2", "picked", "unfit"]
    assert {each["readings"]["late"] for each in listed[:3]} == {0}
    assert codes(server.events("unfit")) == ["readings_refused"]
    assert "Pump9" in error_of(server, "opcua/plant", "Speed")
    state = link(server, "opcua/plant")
    assert (state["connected"], state["address"]) == (True, plant.url)
    assert state["last_reading"]
    assert server.metric('opcua_tags{name="plant"}') == 11

    training = "train", "--url", server.url, "--source-history", "--from", "-1h", "--stream"
    command(*training, "Pump2").assert_failure("keeps no history of", "Flow")
    assert plant.ask("get", "Pump2.State") == "learning"
    assert "is in force, from 3," in command(*training, "Pump1").out
    wait_until(lambda: plant.ask("get", "Pump2.State") == "ok", "the state")
    wait_until(lambda: 0 <= plant.ask("get", "Pump2.Deviation") < 1, "the deviation")
    channels = server.http.get("/streams/Pump1").json()["channels"]
    assert [(each["unit"], each["health"]) for each in channels] == [("m³/h", "ok"), (None, "ok")]
    assert "channel_flat" not in codes(server.events("Pump1"))
    assert plant.ask("get", "Pump2.Code") == 2
    assert plant.ask("writes") == ["Pump2.Code", "Pump2.Deviation", "Pump2.State"]


def test_kills_of_either_side_lose_only_what_no_history_has(start_plant, serve):
    plant = start_plant()
    server = serve(PUMPS.format(url=plant.url, exclude=["Code", "Pump2.Dev*"], warmup=10_000))
    rows_through(server, "Pump2", 0)
    server.kill()
    killed = time.time()
    changed = plant.ask("set", "Pump1.Motor.Setpoint", 60)
    wait_until(lambda: time.time() > killed + 0.5, "a gap")
    server.start()
    back = wait_until(lambda: link(server, "opcua/plant")["connected"] and time.time(), "a session")
    rows = rows_through(server, "Pump1", back)
    assert breaks(rows) == []
    for at, row in rows.items():
        assert row["Motor.Setpoint"] == (50 if at < round(1000 * changed) else 60)
    ((before, after),) = breaks(rows_through(server, "Pump2", back))
    assert before < 1000 * killed < after < 1000 * back + TICK

    plant.kill()
    killed = time.time()
    wait_until(lambda: link(server, "opcua/plant")["connected"] is False, "the loss")
    plant.start()
    started = time.time()
    back = wait_until(lambda: link(server, "opcua/plant")["connected"] and time.time(), "a session")
    ((before, after),) = breaks(rows := rows_through(server, "Pump1", back))
    assert 1000 * killed - 1000 < before < 1000 * killed < after < 1000 * started + TICK
    assert len([at for at in rows if before < at < after]) == 1
    before, after = breaks(rows := rows_through(server, "Pump2", back))[-1]
    assert before < 1000 * killed < after
    assert [row for at, row in rows.items() if before < at < after] == [
        {"Flow": None, "Motor.Setpoint": None}
    ]


def test_browse_drafts_a_secure_session_and_wrong_credentials_are_named(
    start_plant, serve, tmp_path, monkeypatch
):
    plant, folder = start_plant(secure=True), tmp_path / "certificates"
    browse = "browse", plant.url, "--certificates", folder, "--username", USER
    command(*browse).assert_failure("OPCUA_PASSWORD")
    monkeypatch.setenv("OPCUA_PASSWORD", PASSWORD)
    command(*browse, "--security", "sign").assert_failure("only Basic256Sha256/SignAndEncrypt")
    drafted = command(*browse)
    assert (folder / "server.der").read_bytes() == (tmp_path / "plant.der").read_bytes()
    assert (folder / "client-key.pem").stat().st_mode & 0o077 == 0
    assert "check that the server itself shows" in drafted.err
    assert "#   Flow  ns=2;s=Pump1.Flow  m³/h  history" in drafted.out
    assert tomllib.loads(drafted.out)["opcua"][0]["subscribe"][0]["under"] == "ns=2;s=Plant"

    make_own(folder / "other.der", folder / "other.pem")
    wrong = {"password": ("OPCUA_PASSWORD", "WRONG"), "pin": ("server.der", "other.der")}
    text = drafted.out + "".join(
        drafted.out.replace(*change).replace("[[opcua]]", f'[[opcua]]\nname = "{name}"')
        for name, change in wrong.items()
    )
    server = serve(text, env={"OPCUA_PASSWORD": PASSWORD, "WRONG": "battery staple"})
    assert "BadUserAccessDenied" in error_of(server, "opcua/password", "username and password")
    assert "other.der holds" in error_of(server, "opcua/pin", "the server's certificate is")
    wait_until(lambda: link(server, f"opcua/127.0.0.1:{plant.port}")["last_reading"], "a reading")
    assert server.http.get("/streams/Pump1").json()["readings"]["waiting"]
    assert "staple" not in server.output() + server.http.get("/connectors").text


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"security": "encrypt"}, 'or else write security = "none"'),
        ({"server_cert_file": __file__}, "would not be checked"),
        (
            {"security": "sign"}
            | dict.fromkeys(("server_cert_file", "cert_file", "key_file"), __file__),
            "expected a certificate in",
        ),
        ({"url": "opc.tcp://ada:secret@127.0.0.1"}, "use username and password"),
        ({"url": "http://127.0.0.1"}, "expected opc.tcp://"),
        ({"subscribe": []}, "expected [[opcua.subscribe]]"),
        ({"subscribe": {"under": "Plant"}}, "expected a node id"),
        ({"subscribe": {"under": "i=85", "nodes": "i=1"}}, "either under or nodes"),
        ({"subscribe": {"nodes": ["i=1"]}}, "nodes needs stream"),
        ({"subscribe": {"under": "i=85", "stream": "{1}"}}, "no placeholder but {folder}"),
    ],
)
def test_a_wrong_table_names_the_cause(changes, words):
    table = {"url": "opc.tcp://127.0.0.1", "security": "none", "subscribe": {"under": "i=85"}}
    with pytest.raises(ValueError, match="opcua") as caught:
        ServerConfig(opcua=table | changes)
    assert words in str(caught.value)
    assert "secret" not in str(caught.value)


@pytest.mark.parametrize(("every", "outage"), [(1, True), (30, False)])
def test_a_silence_in_history_is_an_outage_only_if_it_is_far_longer_than_usual(
    monkeypatch, every, outage
):
    """With a server that was frozen from 1,020 s to 1,045 s, and so never restarted."""
    seconds = [at for at in range(0, 1100, every) if not 1020 < at < 1045]
    kept = {"flow": [(at, float(at)) for at in seconds], "setpoint": [(5, 50.0)]}

    async def read(session, tags, start, end, *, only_first=False):
        low, high = sorted((start, end))
        return [
            [
                ua.DataValue(ua.Variant(value), SourceTimestamp=as_datetime(at * 10**9))
                for at, value in kept[tag.channel][:: -1 if only_first else 1]
                if low <= at * 10**9 <= high
            ]
            for tag in tags
        ]

    async def fill():
        backfill = history.Backfill(None, [Tag(None, name) for name in kept], 1.0, 1000 * 10**9)
        return [each async for entries, _ in backfill.through(1090 * 10**9) for each in entries]

    monkeypatch.setattr(history, "_read", read)
    told = [(at // 10**9, str(v)) for at, name, v in asyncio.run(fill()) if name == "setpoint"]
    assert told == [(1000, "50.0"), *[(1020, "nan"), (1045, "50.0")] * outage]
