"""The queue, the audit page, and pages that say only what is so."""

import re

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.commands import write_csv
from tests.service.dashboard.pages import button, double_click, expect_state, wait_for_feed
from tests.service.dashboard.test_day_two import MARKUP, timed_pump
from tests.signals import KNOWN_NOISE, episodes


def sign_in(page, token):
    page.get_by_label("Token").first.fill(token)
    page.keyboard.press("Enter")


@pytest.mark.firefox
def test_an_operator_works_through_the_queue_and_signs_out_everywhere(
    start_server, visit, tmp_path
):
    (config := tmp_path / "c.toml").write_text(
        f'[users."{MARKUP}"]\nrole = "operator"\ntoken = "op"'
    )
    server = start_server("--config", config, "--token", "admin", token="admin")
    timed_pump(server, 7)
    page = visit(server)
    sign_in(page, "op")
    queue = page.get_by_label("Unacknowledged alarms")
    expect(queue.locator("h2")).to_have_text("7 unacknowledged alarms")
    expect(page.locator("#role")).to_have_text(f"{MARKUP}, Operator")
    double_click(button(queue, "Acknowledge").first)
    queue.get_by_role("link", name="1 more").click()
    expect(queue.locator("li")).to_have_count(6)
    for place in (0, 1):
        queue.locator("li input").nth(place).check()
    button(queue, "Acknowledge 2").click()
    expect(page.locator("#queue-count")).to_have_text("4")
    expect(queue.locator("li")).to_have_count(4)

    worst = server.http.get("/alarms?acknowledged=false&order=worst").json()["events"]
    queue.locator(".summary a").first.click()
    double_click(button(page, "Acknowledge"))
    expect_state(page, f"ClearedAcknowledged by {MARKUP}")
    expect(button(page, "Remember…")).to_have_count(0)
    button(page, "Unacknowledge…").click()
    button(page, "Cancel").click()
    page.get_by_role("link", name="Next (3 waiting)").click()
    expect(page.locator("h1")).to_have_text(f"Alarm {worst[1]['id']}")
    page.get_by_role("link", name="pump").first.click()
    expect(page.locator(".heading .buttons button:visible")).to_have_text(["Export", "Silence"])

    page.get_by_role("link", name="Audit").click()
    page.get_by_label("Action").select_option("Reviewed")
    expect(page.locator(".events li b")).to_have_text([MARKUP] * 4)
    other = page.context.new_page()
    other.goto(server.url)
    sign_in(other, "op")
    button(other, "Sign out").click()
    expect(page.locator("h1")).to_have_text("Sign in")


def test_filters_live_in_the_address_and_old_rows_stay_current(server, visit):
    timed_pump(server, 20)
    server.create("pump-2", **KNOWN_NOISE)
    server.post("pump-2", episodes())
    page = visit(server, "events", timezone_id="Asia/Kolkata")
    rows, stream = page.locator(".events li"), page.get_by_label("Stream", exact=True)
    expect(rows).to_have_count(42)
    server.http.patch("/alarms/1", json={"note": "from elsewhere"})
    expect(rows.last).to_contain_text("from elsewhere")

    stream.fill("MP-")
    expect(page.locator("datalist option")).to_have_attribute("value", "pump-2")
    stream.press("Enter")
    expect(rows).to_have_count(2)
    stream.fill("pump")
    stream.press("Enter")
    expect(rows).to_have_count(40)
    page.get_by_label("From").fill("2026-03-02T13:33:10")
    expect(rows).to_have_count(2)
    with page.expect_download() as download:
        button(page, "Download CSV").click()
    assert "T13:33:14" in download.value.path().read_text()
    button(page, "Local time").click()
    expect(page.get_by_label("From")).to_have_value("2026-03-02T08:03:10")
    page.go_back()
    expect(rows).to_have_count(40)
    page.reload()
    expect(stream).to_have_value("pump")

    page.get_by_label("From").press_sequentially("03032026")
    page.locator("h1").click()
    expect(page.get_by_text("From: give a whole date and a time of day")).to_be_visible()
    page.goto(f"{server.url}/#/events?stream=none")
    button(page, "Download CSV").click()
    expect(page.get_by_text("no file was saved")).to_be_visible()


def test_silences_say_what_they_cover_and_announce_what_they_held_back(server, visit):
    server.create("pump, north", **KNOWN_NOISE)
    page = visit(server, "silences")
    wait_for_feed(page)
    for count, names in enumerate(("pump, north, fan,", "Pump-2"), 1):
        button(page, "New silence").click()
        page.get_by_label("Streams").fill(names)
        page.get_by_label("Duration").fill("1 hour 30 minutes")
        button(page, "Silence").click()
        expect(page.locator(".events li")).to_have_count(count)
    expect(page.locator(".events li > .badge")).to_have_text(["In force", "Covers no stream"])
    expect(page.locator(".events li > b").first).to_have_text("pump, north; fan")
    server.post("pump, north", episodes()[:440])
    double_click(button(page, "End").first)
    expect(page.locator("#announcement")).to_contain_text("its last alarm is still open")
    assert len(server.http.get("/silences").json()["silences"]) == 1


@pytest.mark.firefox
def test_nothing_is_replaced_or_ended_without_a_question(server, visit):
    timed_pump(server, 2)
    server.http.patch("/alarms/1", json={"remember": "knock"})
    page = visit(server, "alarms/3")
    button(page, "Remember…").click()
    page.get_by_label("Name").fill("knock")
    button(page, "Remember").click()
    expect(page.locator(".doubts")).to_contain_text("would replace")
    button(page, "Remember anyway").click()
    button(page, "Normal").click()
    expect(page.get_by_text("Judged normal. Repeats raise alarms")).to_be_visible()

    page.goto(f"{server.url}/#/streams/pump")
    button(page, "Forget").click()
    button(page.locator("dialog"), "Forget").click()
    expect(page.get_by_label("Remembered patterns")).to_be_hidden()
    server.post("pump", 10 * episodes()[400:440])
    button(page, "Retune").click()
    page.get_by_label("Sample rate").fill("10,000")
    page.get_by_label("Method").select_option("exact")
    page.get_by_label("Direction").fill("1; 2; 3;")
    button(page, "Apply").click()
    expect(page.locator(".doubts p")).to_contain_text(["one in 27.8 h", "end the open episode"])
    assert server.http.get("/streams/pump").json()["state"] == "alarm"
    button(page, "Apply anyway").click()
    expect_state(page, "Monitoring")
    assert server.http.get("/streams/pump").json()["settings"]["direction"] == [1, 2, 3]


@pytest.mark.firefox
def test_a_new_stream_shows_how_to_send_and_a_silenced_warm_up_that_it_waits(server, visit):
    server.create("it's new", channels=["x", "y"])
    page = visit(server, "streams/it's%20new")
    expect(page.locator("pre")).to_have_text(f"curl -d '[1, 2]' {server.url}/streams/it%27s%20new")
    expect(button(page, "Re-arm")).to_be_hidden()
    server.post("it's new", [[1.0, 2.0]])
    server.http.post("/silences", json={"streams": ["*"], "duration": "1h"})
    expect(page.get_by_text("paused until the silence ends")).to_be_visible()


@pytest.mark.firefox
def test_an_error_goes_when_the_server_is_back(server, visit):
    timed_pump(server, 1)
    page = visit(
        server, "queue", tolerate=["ERR_", "WebSocket", "stablish a connection", "interrupted"]
    )
    expect(button(page, "Acknowledge")).to_be_visible()
    server.stop()
    button(page, "Acknowledge").click()
    expect(page.get_by_text("1 alarm not acknowledged")).to_be_visible()
    server.start()
    expect(page.get_by_text("1 alarm not acknowledged")).to_have_count(0)


@pytest.mark.firefox
def test_the_file_page_asks_in_place_and_shows_the_change(server, visit, tmp_path):
    values = np.random.default_rng(0).standard_normal((1440, 30)).round(3)
    values[960:, 24:27] += 5
    header = ",".join(["time", *(f"c{place}" for place in range(30))])
    lines = [
        f"02/03/2026 {n // 60:02}:{n % 60:02},{str(row)[1:-1]}"
        for n, row in enumerate(values.tolist())
    ]
    (path := tmp_path / "day.csv").write_text("\n".join([header, *lines]))
    page = visit(server, "file", tolerate=["422"], timezone_id="Asia/Kolkata")
    page.get_by_label("A recording").set_input_files(path)
    page.locator(".question").get_by_label("Order of dates").select_option("dmy")
    button(page, "Run with this").click()
    episode = page.locator(".events li")
    expect(episode.locator("time")).to_have_text(re.compile("Began 2026-03-02 21:[23]"))
    expect(episode.locator("div")).to_have_text(re.compile(r"on (c2[456] \(\d+%\)(, |$)){3}"))
    button(page, "Local time").click()
    expect(episode.locator("time")).to_have_text(re.compile("Began 2026-03-02 (15:5|16:0)"))


def test_a_file_that_has_changed_on_disk_is_asked_for_again(server, visit, tmp_path):
    (path := tmp_path / "a.csv").write_text("nothing but words")
    page = visit(server, "file", tolerate=["422"])
    page.get_by_label("A recording").set_input_files(path)
    expect(page.locator(".problem")).not_to_be_empty()
    write_csv(path, episodes(3))
    page.get_by_text("Settings", exact=True).click()
    button(page, "Run again").click()
    expect(page.locator(".problem")).to_contain_text("changed on disk")
    page.get_by_label("A recording").set_input_files(path)
    expect(page.locator(".promise")).to_contain_text("3,000 samples")
