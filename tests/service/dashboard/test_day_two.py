"""Judging, silencing, looking back and starting a stream, in Chromium."""

import csv

import numpy as np
import pytest
from playwright.sync_api import expect

from tests.commands import write_csv
from tests.service.dashboard.pages import button, expect_state, figure, value_of
from tests.signals import KNOWN_NOISE, episodes

MARKUP = "<img src=x onerror=alert(1)>"
DROP = """([name, text]) => {
  const dataTransfer = new DataTransfer();
  dataTransfer.items.add(new File([text], name));
  document.body.dispatchEvent(new DragEvent("drop", { dataTransfer, bubbles: true }));
}"""


def timed_pump(server, count):
    server.create("pump", **KNOWN_NOISE | {"sample_rate": 100})
    server.post("pump", episodes(count), start_time="2026-03-02T08:00:00Z")


def test_an_alarm_is_acknowledged_judged_and_found_again(server, visit):
    timed_pump(server, 3)
    page = visit(server, "alarms/1")
    expect_state(page, "Cleared")
    button(page, "Acknowledge").click()
    expect_state(page, "ClearedAcknowledged")
    button(page, "Normal").click()
    expect(page.get_by_text("no longer raises an alarm")).to_be_visible()
    button(page, "Note…").click()
    page.get_by_label("Text").fill(MARKUP)
    button(page, "Save").click()
    expect(page.locator(".note")).to_have_text(MARKUP)

    page.goto(f"{server.url}/#/streams/pump")
    value_of(page, "False alarms judged").get_by_text("1", exact=True).click()
    expect(page.locator(".events li")).to_have_count(6)
    page.get_by_label("Verdict").select_option("Normal")
    expect(page.locator(".events li q")).to_have_text([MARKUP])
    page.get_by_label("Verdict").select_option("Any")
    page.get_by_label("From").fill("2026-03-02T08:00:20")
    expect(page.locator(".events li")).to_have_count(2)
    with page.expect_download() as download:
        button(page, "Download CSV").click()
    rows = csv.DictReader(download.value.path().read_text("utf-8-sig").splitlines())
    assert [row["id"] for row in rows] == ["5", "6"]

    page.goto(f"{server.url}/#/alarms/1")
    expect(button(page, "Normal")).to_have_attribute("aria-pressed", "true")
    button(page, "Remember…").click()
    page.get_by_label("Name").fill("knock")
    button(page, "Remember").click()
    expect_state(page, "ClearedAcknowledgedReal")
    detail = server.http.get("/streams/pump").json()
    assert (detail["accepted"], list(detail["settings"]["patterns"])) == ([], ["knock"])


def test_preview_export_a_date_and_a_silence(server, visit):
    timed_pump(server, 30)
    page = visit(server, "streams/pump", timezone_id="Asia/Kolkata")
    figure(page)
    page.get_by_label("Go to a date").fill("2026-03-02T13:31:40")
    drawn = figure(page, lambda each: each["layout"]["xaxis"]["range"] == [8500, 11499])
    scales = [
        each["text"] for each in drawn["layout"]["annotations"] if each.get("name") == "scale"
    ]
    shown = episodes(30)[8500:11500]
    edges = np.column_stack([shown.max(axis=0), shown.min(axis=0)]).ravel()
    np.testing.assert_allclose([float(text.replace("−", "-")) for text in scales], edges, atol=0.5)

    button(page, "Retune").click()
    expect(page.get_by_label("One false alarm every")).to_have_value("116d")
    page.get_by_text("More settings").click()
    page.get_by_label("Noise power", exact=True).fill("1000")
    button(page, "Preview").click()
    expect(page.locator(".sides b")).to_have_text(
        ["Raised: 30 alarms", "With these settings: 0 alarms"]
    )
    page.get_by_label("Noise power", exact=True).fill("1")
    expect(page.locator(".sides")).to_have_count(0)
    button(page, "Cancel").click()
    assert server.http.get("/streams/pump").json()["settings"]["noise_power"] == 1

    button(page, "Export").click()
    page.get_by_label("Leave it empty for the newest").fill("2026-03-02T13:30:01")
    with page.expect_download() as download:
        button(page, "Download").click()
    assert len(download.value.path().read_text().splitlines()) == 101

    button(page, "Silence").click()
    page.get_by_label("Reason").fill(MARKUP)
    button(page.locator("dialog"), "Silence").click()
    expect_state(page, "MonitoringSilenced")
    page.get_by_role("link", name="Silences").click()
    expect(page.locator(".events li")).to_contain_text(MARKUP)
    button(page, "End").click()
    expect(page.get_by_text("Nothing is silenced.")).to_be_visible()


@pytest.mark.firefox
def test_a_stream_is_created_and_a_dropped_file_is_searched(server, visit, tmp_path):
    page = visit(server, tolerate=["422"], viewport={"width": 360, "height": 740})
    button(page, "New stream").click()
    page.get_by_label("Name", exact=True).fill("pump")
    names = [
        f"north hall {part} pump bearing axis {axis}" for part in ("feed", "fuel") for axis in "xy"
    ]
    page.get_by_label("Channels", exact=False).first.fill(", ".join([*names, "t"]))
    page.get_by_label("One false alarm every").fill("1d")
    button(page, "Create").click()
    expect(page.locator("dialog .problem")).to_contain_text("needs “Sample rate (Hz)”")
    page.get_by_label("One false alarm every").fill("10,000,000 samples")
    button(page, "Create").click()
    expect_state(page, "Learning")
    assert server.http.get("/streams/pump").json()["settings"]["arl"] == 1e7
    server.post("pump", episodes(channels=5))
    assert len(set(figure(page)["layout"]["yaxis2"]["ticktext"])) == 5
    assert page.evaluate("document.documentElement.scrollWidth") <= 360

    values = np.vstack([np.random.default_rng(1).standard_normal((6000, 3)), episodes(2)])
    page.evaluate(DROP, [MARKUP, write_csv(tmp_path / "a.csv", values).read_text()])
    expect(page.locator(".promise")).to_contain_text("2 episodes in 8,000 samples of 3 channels")
    expect(page.locator(".events li").first).to_contain_text("2026-01-05 10:02:08")
    drawn = figure(page, lambda each: "layout" in each)
    assert drawn["layout"]["yaxis2"]["ticktext"] == ["z", "y", "x"]
    page.evaluate(DROP, ["notes.txt", "nothing but words"])
    expect(page.locator(".problem")).not_to_be_empty()
    assert server.http.get("/streams").json()["total"] == 1


@pytest.mark.firefox
def test_a_reader_sees_reviews_and_silences_but_no_controls(start_server, visit):
    server = start_server("--token", "admin", "--read-token", "reader", token="admin")
    timed_pump(server, 1)
    server.http.patch("/alarms/1", json={"verdict": "real"})
    server.http.post("/silences", json={"streams": ["pump"], "duration": "1h"})
    page = visit(server, "alarms/1")
    page.get_by_label("Token").first.fill("reader")
    page.keyboard.press("Enter")
    expect_state(page, "ClearedReal")
    expect(page.get_by_label("Review").get_by_role("button")).to_have_count(0)
    page.get_by_role("link", name="Silences").click()
    expect(page.locator(".events li")).to_have_count(1)
    expect(page.locator("main").get_by_role("button")).to_have_count(0)
