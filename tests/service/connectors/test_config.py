import re
import sys
from pathlib import Path

import pytest

from service.cli.failure import explain
from service.connectors.opcua.certificates import make_own
from service.runtime.config import ServerConfig
from tests.manual import toml_example

ROOT = Path(__file__).parents[3]
KEY = "whsec_" + "hush" * 8
FILE = f"""
[mqtt]
url = "mqtt://127.0.0.1"
username = "cusum"
password = "hush"
client-id = "one"
protocol = 5

[[mqtt.subscribe]]
topic = "plant/+/samples"
stream = "{{1}}"

[mqtt.publish]
topic = "plant/{{stream}}/{{type}}"

[[webhooks]]
name = "pager"
url = "https://127.0.0.1/hush"
secret = "{KEY}"
types = "all"
headers = {{ Authorization = "hush" }}
"""
SECOND_RULE = 'stream = "{1}"\n[[mqtt.subscribe]]\ntopic = '


@pytest.fixture
def load(config_file):
    def load(text):
        config_file.write_text(text, "utf-8")
        return ServerConfig(config=config_file)

    return load


def test_a_file_is_read_and_shows_no_secret(load):
    config = load(FILE)
    assert (config.mqtt.client_id, config.mqtt.filters) == ("one", ["plant/+/samples"])
    assert config.webhooks[0].types == {"alarm", "clear", "ready", "warning"}
    assert config.webhooks[0].address == "https://127.0.0.1"
    assert "hush" not in repr(config) + config.model_dump_json()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_secrets_come_from_variables_and_files(load, tmp_path, monkeypatch, encoding):
    (tmp_path / "password").write_text(" hüsh \n", encoding, newline="\r\n")
    monkeypatch.setenv("BROKER_USER", "me")
    text = FILE.replace('password = "hush"', 'password = { file = "password" }')
    mqtt = load(text.replace('"cusum"', '{ env = "BROKER_USER" }')).mqtt
    assert (mqtt.username.get_secret_value(), mqtt.password.get_secret_value()) == ("me", " hüsh ")


def test_a_header_may_be_named_as_a_path_is(load):
    (webhook,) = load(FILE.replace("Authorization", "file")).webhooks
    assert webhook.headers["file"].get_secret_value() == "hush"


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("mqtt://127.0.0.1", "127.0.0.1:1883", r"url: expected mqtt://HOST"),
        ("mqtt://127.0.0.1", "mqtt://127.0.0.1:hush", r"url: expected mqtt://HOST"),
        ("mqtt://127.0.0.1", "mqtt://me:hush@127.0.0.1", "use username, password"),
        ('url = "mqtt://127.0.0.1"', "", "url: Field required"),
        ("password =", "pasword =", "pasword"),
        ('username = "cusum"', "", "password needs username"),
        ('password = "hush"', 'password = { env = "NO_SUCH_THING" }', "NO_SUCH_THING.*not set"),
        ('password = "hush"', 'password = { file = "absent" }', "cannot read .*absent"),
        ('password = "hush"', "password = 1234", "password: expected text"),
        ("protocol = 5", 'ca_file = "cusum.toml"', "mqtts://"),
        ('types = "all"', 'ca_file = "cusum.toml"', "expected PEM certificates in .*cusum.toml"),
        ('types = "all"', 'cert_file = "absent.pem"', "absent.pem.*No such file"),
        ("plant/+/samples", "plant/#/samples", "subscribe, item 1.*whole last level"),
        ("plant/+/samples", "plant/pump+", "whole level"),
        ("plant/+/samples", "$share/group/+", "shared subscription"),
        ("plant/+/samples", "plant/#", "would come back as samples"),
        ("plant/+/samples", "plant/+/clear", "would come back as samples"),
        ("{1}", "{2}", r"no placeholder but \{topic\}, \{1\}"),
        ("{1}", "a/{1}", "without '/'"),
        ('stream = "{1}"', "settings = { snrr = 1 }", "did you mean 'snr'"),
        ('stream = "{1}"', SECOND_RULE + '"plant/a/samples"', "would never apply"),
        ('stream = "{1}"', SECOND_RULE + '"+/a/samples"', "partly overlap"),
        ("{type}", "{kind}", "publish.topic: expected no placeholder"),
        ("{type}", "#", "without the wildcards"),
        ("https://127.0.0.1/hush", "ftp://127.0.0.1/hush", "expected https://HOST"),
        ("https://127.0.0.1/hush", "https://127.0.0.1/hush hush", "without spaces"),
        (KEY, "whsec_hush", "at least 24 random bytes"),
        (KEY, KEY + "!", "in base64"),
        ('"all"', '["alarms"]', "types.*'alarm', 'clear'"),
        ("Authorization", "Webhook-Signature", "cannot set a header"),
        ('Authorization = "hush"', r'Authorization = "hush\r\nA: b"', "printable ASCII"),
        ("[[webhooks]]", FILE[FILE.index("[[webhooks]]") :] + "[[webhooks]]", "two are named"),
    ],
)
def test_a_mistake_is_named_in_one_line_without_secrets(load, old, new, cause):
    assert old in FILE
    with pytest.raises(ValueError, match="validation error") as refusal:
        load(FILE.replace(old, new))
    line = explain(refusal.value)
    assert re.search(cause, line), line
    assert "hush" not in line
    assert "\n" not in line


def test_without_the_extra_the_error_says_what_to_install(load, monkeypatch):
    monkeypatch.setitem(sys.modules, "paho", None)
    with pytest.raises(ValueError, match="pip install paho-mqtt"):
        load(FILE)


def test_the_example_of_paging_loads(load, monkeypatch):
    monkeypatch.setenv("SLACK_URL", "slack://T1JJ3T3L2/A1BRTD4JD/TIiajkdnlazkcOXrIdevi7FQ")
    config = load(toml_example("guides/alarms.md", "[[notify]]"))
    assert [each.name[:7] for each in config.notify] == ["on-call", "mailto-"]


def test_the_examples_of_plant_protocols_load(load, monkeypatch, tmp_path):
    monkeypatch.setenv("OPCUA_PASSWORD", KEY)
    (folder := tmp_path / "opcua-certificates").mkdir()
    make_own(folder / "client.der", folder / "client-key.pem")
    (folder / "server.der").write_bytes((folder / "client.der").read_bytes())
    opcua = toml_example("reference/connectors.md", "[[opcua]]")
    config = load(opcua + toml_example("guides/feeding.md", "sparkplug"))
    assert config.opcua[0].subscribe[1].nodes[0] == ("ns=3;i=1001", "steam")
    assert config.mqtt.subscribe[0].rebirth


def test_the_example_of_a_broker_and_a_webhook_loads(load, monkeypatch):
    example = toml_example("reference/connectors.md", "[[webhooks]]")
    for name in re.findall(r'env = "(\w+)"', example):
        monkeypatch.setenv(name, KEY)
    config = load(example)
    assert config.mqtt.subscribe[0].stream_for("plant/pump-3/samples") == "pump-3"
    assert config.webhooks


def test_the_example_of_a_fleet_loads(load):
    assert "pump-*" in load(toml_example("guides/machines.md", "[streams.")).streams
