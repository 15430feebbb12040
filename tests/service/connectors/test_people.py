"""Messages to people: a real SMTP server, HTTP receivers and Alertmanager, all on loopback."""

import asyncio
import email
import email.policy
import json
import subprocess

import httpx
import numpy as np
import pytest
from aiosmtpd.controller import Controller
from hypothesis import given
from hypothesis import strategies as st

from service.connectors.outlets.apprise_urls import recipients_at
from service.connectors.outlets.config import NotifyConfig
from service.connectors.outlets.messages import Digest, inert
from service.connectors.outlets.notify import AppriseSender
from service.store.event_fields import UNREVIEWED, as_raised
from tests.commands import command
from tests.postgres import free_port
from tests.servers import ServerExitedError, require_programs, wait_until
from tests.signals import KNOWN_NOISE, episodes, library_events

NASTY = "@everyone <!channel> *b* _i_ [a](b) `c` #d"


class Mailbox:
    def __init__(self):
        self.port, self.messages, self.recipients = free_port(), [], []
        self.url = f"mailto://127.0.0.1:{self.port}?from=cusum@example.org&to=ops@example.org"

    async def handle_DATA(self, server, session, envelope):  # noqa: N802
        self.recipients += envelope.rcpt_tos
        self.messages.append(
            email.message_from_bytes(envelope.content, policy=email.policy.default)
        )
        return "250 OK"

    def start(self):
        self.controller = Controller(self, "127.0.0.1", self.port, server_hostname="localhost")
        self.controller.start()

    def wait_for(self, count):
        wait_until(lambda: len(self.messages) >= count, f"{count} mails")
        return self.messages


@pytest.fixture
def mailbox():
    yield (box := Mailbox())
    box.controller.stop()


@pytest.fixture
def alertmanager(tmp_path, receiver):
    """Its address. It passes every alert on to the receiver."""
    require_programs("prometheus-alertmanager")
    route = {
        "receiver": "hook",
        "group_by": ["stream"],
        "group_wait": "200ms",
        "group_interval": "200ms",
    }
    hook = {"name": "hook", "webhook_configs": [{"url": receiver.url}]}
    (tmp_path / "manager.yml").write_text(json.dumps({"route": route, "receivers": [hook]}))
    address = f"127.0.0.1:{free_port()}"
    flags = [
        f"--web.listen-address={address}",
        "--cluster.listen-address=",
        "--config.file=manager.yml",
    ]
    words = ["prometheus-alertmanager", *flags, f"--storage.path={tmp_path}"]
    with subprocess.Popen(words, cwd=tmp_path, stderr=subprocess.DEVNULL) as process:
        try:
            wait_until(lambda: alerts_at(f"http://{address}") is not None, "Alertmanager")
            yield f"http://{address}"
        finally:
            process.kill()


def alerts_at(url):
    try:
        return httpx.get(f"{url}/api/v2/alerts", trust_env=False).raise_for_status().json()
    except httpx.HTTPError:
        return None


def notify(url, more="", wait=0.05):
    return f'[[notify]]\nurl = "{url}"\nmax_backoff = 0.05\ngroup_wait = {wait}\n{more}\n'


def as_json_url(receiver):
    return receiver.url.replace("http", "json")


def test_a_mail_waits_through_an_outage_and_a_crash(serve, mailbox):
    server = serve('public_url = "https://cusum.example.org/"\n' + notify(mailbox.url))
    channels = ["x", "y", f"z\r\nBcc: eve@example.org {NASTY}"]
    server.create("pump_3 <b>", **KNOWN_NOISE | {"channels": channels, "sample_rate": 100})
    server.post("pump_3 <b>", episodes()[:450], start_time="2026-03-02T08:00:00Z")
    wait_until(lambda: server.logged("delivery failed"), "a failure")
    server.kill()
    mailbox.start()
    server.start()
    (mail,) = mailbox.wait_for(1)
    assert mail["subject"] == "Alarm on pump_3 \uff1cb\uff1e"
    assert mailbox.recipients == ["ops@example.org"]
    text = mail.get_body(("plain",)).get_content()
    for part in (
        "2026-03-02 08:00:04 UTC",
        "SNR ",
        "z  Bcc",
        "https://cusum.example.org/#/alarms/1",
    ):
        assert part in text
    assert not set("@<*`[") & set(text)
    assert "example.org" not in server.output()


def test_a_storm_is_one_message(serve, receiver, config_file):
    server = serve(notify(as_json_url(receiver), wait=300))
    for number in range(30):
        server.create(f"pump-{number}", **KNOWN_NOISE)
        server.post(f"pump-{number}", episodes(1 if number else 20))
    server.stop()
    config_file.write_text(notify(as_json_url(receiver), wait=0.5))
    server.start()
    (message,) = receiver.wait_for(1)
    assert message["title"] == "49 alarms, 49 cleared alarms on 30 streams"
    assert all(f"Alarm on pump-{number}." in message["message"] for number in range(10))
    assert message["message"].endswith(f"And 88 more: {server.url}/#/events")
    assert "github" not in receiver.requests[0].body.decode()


def test_people_hear_of_a_deaf_or_silent_stream_but_not_of_a_glitch(serve, receiver):
    server = serve(notify(as_json_url(receiver)), "--silent-after", 0.5)
    values = episodes(3)[500:1400]
    values[600, 0], values[700:, 1] = 1e4, 5.0
    server.create("pump", warmup=500)
    codes = [each.get("code") for each in server.post("pump", values)["events"]]
    assert {"glitch", "channel_flat"} <= set(codes)
    wait_until(lambda: "gone silent" in str(receiver.events()), "the warning")
    assert "has a flat channel" in str(receiver.events())
    assert "wild" not in str(receiver.events())


def test_a_silence_pages_nobody_until_it_ends(serve, receiver, start_receiver):
    hook, archive = start_receiver(), start_receiver()
    hooks = f'[[webhooks]]\nname = "pager"\nurl = "{hook.url}"\n'
    hooks += f'[[webhooks]]\nname = "archive"\nurl = "{archive.url}"\nsilenced = true\n'
    server = serve(notify(as_json_url(receiver)) + hooks)
    server.create("pump", **KNOWN_NOISE)
    silence = server.http.post("/silences", json={"streams": ["*"], "duration": "1h"}).json()
    events = server.post("pump", episodes(2)[:1450])["events"]
    assert archive.wait_for(3) == events
    server.http.delete(f"/silences/{silence['id']}")
    assert "raised during a silence" in receiver.wait_for(1)[0]["message"]
    clear = server.post("pump", episodes()[450:])["events"][0]
    assert hook.wait_for(2) == [events[2], clear]
    assert [each["title"] for each in receiver.wait_for(2)] == [
        "Alarm on pump",
        "Alarm on pump has cleared",
    ]
    assert archive.wait_for(4)[3:] == [clear]


def test_alerts_fire_are_repeated_and_resolve(serve, alertmanager, receiver):
    table = f'[[alertmanager]]\nurl = "{alertmanager}"\nrepeat = 1\nmin_duration = 2\n'
    server = serve(table + 'labels = { site = "north" }')

    def heard(stream):
        return [
            each["status"] for each in receiver.events() if each["groupLabels"]["stream"] == stream
        ]

    for name, length in (("brief", 1000), ("pump", 450), ("deleted", 450)):
        server.create(name, **KNOWN_NOISE | {"sample_rate": 100})
        server.post(name, episodes()[:length], start_time="2001-01-01T00:00:00Z")
    wait_until(lambda: heard("brief") == ["firing", "resolved"], "the brief alarm")
    (first,) = (each for each in alerts_at(alertmanager) if each["labels"]["stream"] == "pump")
    labels = {"alertname": "SubspaceCusumAlarm", "severity": "critical", "site": "north"}
    assert first["labels"] == labels | {"stream": "pump"}
    assert first["generatorURL"] == f"{server.url}/#/alarms/3"
    server.http.delete("/streams/deleted")
    wait_until(lambda: heard("deleted") == ["firing", "resolved"], "the deleted stream")
    server.stop()
    lease = alerts_at(alertmanager)[0]["endsAt"]
    assert lease > first["endsAt"]
    server.start()
    wait_until(lambda: any(each["endsAt"] > lease for each in alerts_at(alertmanager)), "a repeat")
    server.post("pump", episodes()[450:])
    wait_until(lambda: alerts_at(alertmanager) == [] and heard("pump")[-1] == "resolved", "the end")


def test_one_command_sends_a_test_to_each(config_file, mailbox, alertmanager):
    mailbox.start()
    broken = notify(f"json://user:hunter2@127.0.0.1:{free_port()}", 'name = "broken"')
    config_file.write_text(
        notify(mailbox.url) + broken + f'[[alertmanager]]\nurl = "{alertmanager}"'
    )
    outcome = command("notify", "--config", config_file)
    outcome.assert_failure("1 of 3")
    assert outcome.out.count(": sent") == 2
    assert "broken: failed: A Connection error" in outcome.out
    assert "hunter2" not in outcome.out + outcome.err
    assert mailbox.wait_for(1)[0]["subject"] == "Test message from subspace-cusum"
    assert alerts_at(alertmanager)[0]["labels"]["code"] == "test"


def test_a_url_that_apprise_does_not_know_is_refused_unquoted(serve):
    with pytest.raises(ServerExitedError, match="one URL that Apprise knows") as refusal:
        serve(notify("pigeon://hunter2"))
    assert "hunter2" not in str(refusal.value)


@given(st.text() | st.text("@<>_*:/a \n\u202e"))
def test_any_name_is_inert(name):
    shown = inert(name)
    assert len(shown) == len(name)
    assert shown.isprintable()
    assert not any(part in f" {shown} " for part in ("@", "<", "*", " _", "_ ", "://", "`", "["))


@given(st.text() | st.just(',"silenced":true'))
def test_a_review_leaves_the_body_that_a_webhook_s_id_comes_from(text):
    def compact(fields):
        return json.dumps(fields, separators=(",", ":"))

    raised = {"id": 1, "stream": text}
    assert as_raised(compact(raised | UNREVIEWED | {"note": text})) == compact(raised)


def test_an_alert_has_the_streams_labels_and_the_explanation(serve, alertmanager):
    server = serve(f'[[alertmanager]]\nurl = "{alertmanager}"\n')
    server.create("pump", **KNOWN_NOISE, labels={"site": NASTY}, per_channel={"*": {"unit": NASTY}})
    server.post("pump", episodes()[:300] + np.where(np.arange(300) < 250, 0, 20)[:, None])
    [alert] = wait_until(lambda: alerts_at(alertmanager), "the alert")
    assert (alert["labels"]["site"], alert["labels"]["stream"]) == (NASTY, "pump")
    assert f"{inert(NASTY)} is expected" in alert["annotations"]["description"]
    assert "@" not in "".join(alert["annotations"].values())


def raise_alarm(server, name):
    server.create(name, **KNOWN_NOISE)
    server.post(name, episodes()[:450])


@pytest.mark.parametrize("reply", ["550 no such user", "451 try later"])
def test_a_dead_address_neither_delays_nor_repeats_the_others_mail(serve, mailbox, reply):
    async def refuse_one(server, session, envelope, address, options):
        envelope.rcpt_tos += [address] * (address != "gone@example.org")
        return reply if address == "gone@example.org" else "250 OK"

    mailbox.handle_RCPT = refuse_one
    mailbox.start()
    server = serve(notify(mailbox.url + ",gone@example.org,shift@example.org"))

    def readers_of(text):
        mails = zip(mailbox.recipients, mailbox.messages, strict=False)
        return sorted(to for to, mail in mails if text in mail["subject"] + str(mail.get_body()))

    raise_alarm(server, "first")
    wait_until(lambda: deliveries(server, "failed") >= 4, "the retries")
    raise_alarm(server, "second")
    wait_until(lambda: len(readers_of("Alarm on second")) == 2, "the second alarm")
    assert readers_of("Alarm on first") == ["ops@example.org", "shift@example.org"]
    if reply < "5":
        return
    wait_until(lambda: len(readers_of("could not be delivered")) >= 2, "word of the dead address")


def deliveries(server, outcome):
    lines = server.http.get("/metrics").text.splitlines()
    return sum(float(line.split()[-1]) for line in lines if f'outcome="{outcome}"' in line)


@pytest.mark.parametrize("status", [400, 500])
def test_a_message_that_a_receiver_never_takes_blocks_no_later_one(serve, receiver, status):
    def answer(handler):
        handler.send_response(status if b"poison" in receiver.requests[-1].body else 204)
        handler.end_headers()

    receiver.answer = answer
    server = serve(notify(as_json_url(receiver), "warnings = []"))
    raise_alarm(server, "poison")
    receiver.wait_for(1)
    raise_alarm(server, "pump")
    (warning,) = wait_until(lambda: server.events("poison", "warning"), "the warning")
    assert (warning["code"], "alarm 1" in warning["message"]) == ("undeliverable", True)
    raise_alarm(server, "fan")
    wait_until(lambda: "Alarm on fan" in str(receiver.events()), "the last alarm")
    assert str(receiver.events()).count("Alarm on pump") == 1


@pytest.mark.parametrize("alarms", [1, 6, 40])
@pytest.mark.parametrize(
    "url",
    [
        "pagerduty://key@api",
        f"pover://{'u' * 30}@{'t' * 30}",
        f"discord://1/{'t' * 64}",
        f"twilio://AC{'a' * 32}:{'b' * 32}@15550001111/15550002222",
        "tgram://123456789:abcdefg_hijklmnop/100",
    ],
)
def test_a_message_fits_its_service(url, alarms):
    """Apprise prepares each for a hosted service, and it is caught before it would leave."""
    config, sent, digest = NotifyConfig(url=url), [], Digest()
    (service,) = recipients_at(config.url).values()
    service[0].send = lambda body, title="", **_: sent.append((title, body)) or True
    alarm = next(
        each for each in library_events(KNOWN_NOISE, episodes()) if each["type"] == "alarm"
    )
    when = dict.fromkeys(("time", "onset_time"), "2026-03-02T08:00:04.000Z")
    for number in range(alarms):
        explanation = "the winding is too warm. " * 50
        digest.add(
            alarm | when | {"id": number + 1, "stream": f"p{number}", "explanation": explanation}
        )

    async def send():
        (address := asyncio.get_running_loop().create_future()).set_result("https://example.org")
        await AppriseSender(config, service, address).send_digest(digest)

    asyncio.run(send())
    ((title, body),) = sent
    assert len(body) <= service[0].body_maxlen
    assert "https://example.org/#/" in body
    assert all(f"p{number}" in title + body for number in range(min(alarms, 2)))
