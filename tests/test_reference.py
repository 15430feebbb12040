"""The tables of docs/reference hold what the code has, with its defaults, and nothing else."""

import ast
import re
from dataclasses import fields
from typing import get_args

import pytest
import typer
from pydantic import TypeAdapter

import subspace_cusum
from detector_core.events import ChannelOnset, Event, EventType
from detector_core.inputs import faults
from detector_core.inputs.per_channel import ChannelSettings
from detector_core.settings import parse_duration
from service.cli.main import app
from service.connectors.mqtt.config import MqttConfig, Publication, Subscription
from service.connectors.opcua.config import Display, OpcUaConfig, TagRule
from service.connectors.outlets.config import (
    TROUBLES,
    AlertmanagerConfig,
    NotifyConfig,
    WebhookConfig,
)
from service.connectors.seedlink.config import SeedLinkConfig
from service.connectors.tables import OutletConfig
from service.formats import ReadOptions
from service.problems import CATALOGUE
from service.runtime.config import ServerConfig
from service.streams import reading_step
from service.streams.record import Condition
from subspace_cusum import Client, Detector, Settings, replies
from tests.manual import DOCS, ROOT

OPTIONS = {name: each for name, each in ServerConfig.model_fields.items() if each.description}
TLS = {"ca_file", "cert_file", "key_file"}


def rows(page, first_heading, section=""):
    """The cells of each row of the tables that have this heading over their first column."""
    text = (DOCS / "reference" / page).read_text("utf-8")
    if section:
        text = text.split(f"# {section}\n")[1].split("\n#")[0]
    tables = re.findall(rf"^\| {re.escape(first_heading)} \|.*\n.*\n((?:\|.*\n)+)", text, re.M)
    assert tables
    return [
        [cell.strip() for cell in line.split("|")[1:-1]] for line in "".join(tables).splitlines()
    ]


def code_in(text):
    return re.findall(r"`([^`]+)`", text)


def names(table):
    return sorted(name for row in table for name in code_in(row[0]))


def assert_describes(table, model_fields):
    """Each field is there once. A default in code font is the field's, and a plain one is shown."""
    assert names(table) == sorted(model_fields)
    for first, second, *_ in table:
        defaults = [model_fields[name].default for name in code_in(first)]
        plain = [each for each in defaults if isinstance(each, int | float | str) and each != ""]
        shown = code_in(second)
        assert len(shown) == len(plain), first
        assert all(map(is_spelling_of, shown, plain)), first


def is_spelling_of(text, default):
    if isinstance(default, str):
        return text == default
    if text[0].isdigit() and text[-1].isalpha():
        return parse_duration(text) == default
    return TypeAdapter(type(default)).validate_python(text) == default


def nodes(*packages):
    for package in packages:
        for path in (ROOT / package).rglob("*.py"):
            yield from ast.walk(ast.parse(path.read_text("utf-8")))


def codes_among(expressions):
    texts = [each.value for each in expressions if isinstance(each, ast.Constant)]
    return {text for text in texts if re.fullmatch(r"[a-z]+(_[a-z]+)+", str(text))}


def test_settings():
    assert_describes(rows("settings.md", "setting"), Settings.model_fields)
    assert names(rows("settings.md", "field")) == sorted(ChannelSettings.__annotations__)


def test_server_options():
    assert_describes(rows("configuration.md", "option"), OPTIONS)


@pytest.mark.parametrize(
    ("heading", "model", "elsewhere"),
    [
        ("`[mqtt]`", MqttConfig, {"subscribe", "publish", *TLS}),
        ("`[[mqtt.subscribe]]`", Subscription, ()),
        ("`[[opcua]]`", OpcUaConfig, {"subscribe", "write"}),
        ("`[[opcua.subscribe]]`", TagRule, ()),
        ("`[opcua.write.STREAM]`", Display, ()),
        ("`[[seedlink]]`", SeedLinkConfig, ()),
        ("every outlet", OutletConfig, ()),
        ("`[mqtt.publish]`", Publication, OutletConfig.model_fields),
        ("`[[notify]]`", NotifyConfig, OutletConfig.model_fields),
        ("`[[webhooks]]`", WebhookConfig, {*OutletConfig.model_fields, *TLS}),
        ("`[[alertmanager]]`", AlertmanagerConfig, {*OutletConfig.model_fields, *TLS}),
    ],
)
def test_keys_of_connectors(heading, model, elsewhere):
    own = {name: each for name, each in model.model_fields.items() if name not in elsewhere}
    assert_describes(rows("connectors.md", f"key of {heading}"), own)
    assert set(code_in((DOCS / "reference/connectors.md").read_text().replace("```", ""))) >= TLS


def test_commands_and_their_flags():
    groups = {
        "settings": Settings.model_fields,
        "read options": ReadOptions.model_fields,
        "server options": OPTIONS,
    }
    commands, table = typer.main.get_command(app).commands, rows("command.md", "command")
    assert names(table) == sorted(commands)
    for name, _, listed in table:
        shared = {each for group in groups if group in listed for each in groups[group]}
        parameters = commands[name.strip("`")].params
        assert shared <= {each.name for each in parameters}, name
        own = [(*each.opts, *each.secondary_opts) for each in parameters if each.name not in shared]
        flags = [flag for spellings in own for flag in spellings if flag.startswith("--")]
        assert sorted(code_in(listed)) == sorted(flags), name


def test_events_and_their_fields():
    classes = {each.type: each for each in get_args(Event)}
    assert set(classes) == set(get_args(EventType))
    shown = {row[0].strip("`"): row[1].strip("`") for row in rows("events.md", "type")}
    assert shown == {kind: each.__name__ for kind, each in classes.items()}

    table = rows("events.md", "field", "Fields")
    for kind, each in classes.items():
        own = {"type", *(field.name for field in fields(each)), *({"explanation"} & {*dir(each)})}
        assert names(row for row in table if kind in row[1] or row[1] == "all") == sorted(own)
    of_channels = sorted(field.name for field in fields(ChannelOnset))
    assert names(rows("events.md", "field", "Channels")) == of_channels
    added = rows("events.md", "field", "Added by the server")
    assert names(table + added) == sorted(replies.Event.__annotations__)


def test_causes():
    described = get_args(replies.Finding.__annotations__["cause"])
    while not hasattr(described[-1], "description"):
        described = get_args(described[-1])
    assert names(rows("events.md", "cause")) == sorted(code_in(described[-1].description))


def test_warnings_and_which_of_them_page():
    """The service has no catalogue of warnings, so their codes are gathered from its source."""
    codes = {*faults._MESSAGES, *reading_step._WARNINGS}
    for node in nodes("service"):
        match node:
            case ast.Call(ast.Name(name) | ast.Attribute(attr=name), arguments) if re.search(
                r"[wW]arn|^_tell$", name
            ):
                codes |= codes_among(arguments)
            case ast.Call(_, [ast.Attribute(attr="warn"), *arguments]):
                codes |= codes_among(arguments)
            case ast.Assign([ast.Attribute(attr="warnings")], ast.Dict(keys)):
                codes |= codes_among(keys)
            case ast.Assign([ast.Name("REWOUND" | "UNDELIVERABLE" | "SILENCE_ENDED")], value):
                codes.add(value.value)
    table = rows("events.md", "code")
    assert names(table) == sorted(codes)
    assert names(row for row in table if row[1] == "yes") == sorted(TROUBLES)


def test_members_of_the_detector_and_the_client():
    for each in Detector, Client:
        public = sorted(name for name in vars(each) if not name.startswith("_"))
        assert names(rows("python.md", "member", each.__name__)) == public
    functions = {name for name in subspace_cusum.__all__ if name.islower()}
    assert functions <= set(re.findall(r"`(\w+)\(", (DOCS / "reference/python.md").read_text()))


def test_errors():
    raised = set()
    for node in nodes("detector_core"):
        match node:
            case ast.Call(ast.Name("DetectorError" | "SnapshotError"), arguments):
                raised |= codes_among(arguments[:1])
    assert names(rows("python.md", "code")) == sorted(raised)
    shown = {code: int(row[0]) for row in rows("http.md", "status") for code in code_in(row[1])}
    assert shown == {code: status for code, (status, _) in CATALOGUE.items()}


def test_conditions():
    assert names(rows("http.md", "condition")) == sorted(get_args(Condition))


def test_the_glossary_has_each_term_once_and_in_order():
    terms = re.findall(r"^- \*\*(.*?)\*\*", (DOCS / "reference/glossary.md").read_text(), re.M)
    keys = [re.sub(r"\W", "", term.lower()) for term in terms]
    assert keys
    assert keys == sorted(set(keys))
