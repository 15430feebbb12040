import csv
import re
import sqlite3
from contextlib import closing
from urllib.parse import quote

import numpy as np
import pytest
from playwright.sync_api import expect

from detector_core import Detector
from service.store.sqlite import FILE_NAME
from tests.detector_core.waves import array_noise, with_wave
from tests.recordings import recording
from tests.service.dashboard.pages import (
    button,
    expect_rows,
    expect_state,
    figure,
    named,
    shaded,
    value_of,
    wait_for_feed,
)
from tests.signals import KNOWN_NOISE, episodes, hum_and_fault

NAMED = KNOWN_NOISE | {"channels": ["x", "y", "z"]}


def lanes(drawn):
    return [line for line in drawn["data"] if line.get("yaxis") == "y2" and "customdata" in line]


def test_posted_samples_become_an_alarm_with_its_own_page(server, visit):
    values = episodes()
    server.create("pump", **NAMED, sample_rate=100)
    page = visit(server)
    page.get_by_role("link", name="pump").click()
    expect(page.get_by_text("No samples yet.")).to_be_visible()

    server.post("pump", values[:460], start_time="2026-03-02T08:00:00Z")
    expect_state(page, "Alarm")
    (alarm,) = server.events("pump")
    figure(page, lambda drawn: shaded(drawn) == [(alarm["index"], 459)])
    server.post("pump", values[460:])
    expect_state(page, "Monitoring")
    clear = server.events("pump")[1]
    drawn = figure(page, lambda drawn: drawn["layout"]["xaxis"]["range"][1] == 999)
    assert shaded(drawn) == [(alarm["index"], clear["index"])]
    for line, column in zip(lanes(drawn), values.T, strict=True):
        assert [value for value, *_ in line["customdata"][:-1]] == column.tolist()
    axis = drawn["layout"]["xaxis"]
    assert dict(zip(axis["ticktext"], axis["tickvals"], strict=True))["08:00:04"] == 400

    page.get_by_role("link", name=f"Alarm {alarm['id']}").click()
    expect_state(page, "Cleared")
    assert page.url.endswith(f"#/alarms/{alarm['id']}")
    drawn = figure(page)
    marks = {note["text"]: note["x"] for note in drawn["layout"]["annotations"]}
    assert (marks["Onset"], marks["Detected"]) == (alarm["onset_index"], alarm["index"])
    assert drawn["layout"]["yaxis2"]["ticktext"] == ["z", "y", "x"]
    shares = [re.compile(f"^{c['name']}.*{c['share']:.0%}") for c in clear["channels"]]
    expect(page.locator(".shares li")).to_contain_text(shares)
    page.get_by_role("link", name="Show in stream").click()
    expect(button(page, "Go live")).to_be_visible()


def test_an_episode_is_shown_whole_once_it_has_cleared(server, visit):
    samples = with_wave(array_noise(1500), 500, 10)
    remembering = Detector(channels=list("abcdef"), noise_power=1.0)
    remembering.remember("<b>knock</b>", samples[400:900])
    server.create("array", **remembering.settings.model_dump(exclude_defaults=True), sample_rate=10)
    server.post("array", samples[:640])
    page = visit(server)
    page.get_by_role("table").get_by_role("link", name="array").click()
    expect(value_of(page, "Remembered")).to_have_text("<b>knock</b>")
    page.get_by_role("link", name="Alarm 1").first.click()
    expect(value_of(page, "Repeat of")).to_have_text("<b>knock</b>")
    expect(page.get_by_text("Up to the alarm.")).to_be_visible()

    server.post("array", samples[640:])
    expect(page.get_by_text("Over the whole episode")).to_be_visible()
    expect(value_of(page, "SNR")).to_have_text(f"{server.events('array')[1]['snr']:.0f}")
    rows = page.locator(".shares li")
    expect(rows.filter(has_text=re.compile("^a"))).to_contain_text("first")
    expect(rows.filter(has_text=re.compile("^d"))).to_contain_text("+6")


def test_the_chart_pauses_zooms_and_goes_live_again(server, visit):
    server.create("pump", **NAMED)
    server.post("pump", episodes(5))
    page = visit(server, "streams/pump")

    def expect_range(first, last):
        return figure(page, lambda drawn: drawn["layout"]["xaxis"]["range"] == [first, last])

    assert len(shaded(expect_range(2000, 4999))) == 3
    button(page, "Pause").click()
    server.post("pump", episodes(1, seed=1))
    expect(value_of(page, "Samples")).to_have_text("6,000")
    expect_range(2000, 4999)
    button(page, "Earlier").press("Enter")
    expect_range(500, 3499)

    box = page.locator(".nsewdrag").first.bounding_box()
    page.mouse.move(box["x"] + box["width"] / 3, box["y"] + 10)
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] / 2, box["y"] + 10, steps=3)
    page.mouse.up()
    drawn = figure(page, lambda drawn: lanes(drawn)[0]["fill"] == "none")
    assert drawn["layout"]["xaxis"]["range"] == pytest.approx([1500, 2000], abs=10)

    page.get_by_label("Span").select_option("1,000 samples")
    button(page, "Go live").click()
    expect_range(5000, 5999)
    box = page.locator(".point").bounding_box()
    page.mouse.click(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)
    expect(page.locator("h1")).to_have_text(f"Alarm {server.events('pump', 'alarm')[-1]['id']}")


def test_retune_rearm_and_delete(server, visit):
    server.create("pump", **NAMED, sample_rate=100)
    page = visit(server, "streams/pump", tolerate=["status of 422", "status of 404"])
    dialog = page.get_by_role("dialog")
    expect(button(page, "Retune")).to_be_visible()
    expect(button(page, "Relearn")).to_be_hidden()

    button(page, "Retune").click()
    for label, text, complaint in [
        ("One false alarm every", "often", "expected a duration"),
        ("Weakest change", "1,5", "expected a number"),
        ("One false alarm every", "30", "give a unit"),
    ]:
        dialog.get_by_label(label).fill(text)
        page.keyboard.press("Enter")
        expect(dialog.get_by_role("alert")).to_contain_text(complaint, ignore_case=True)
    dialog.get_by_label("One false alarm every").fill("1d")
    dialog.get_by_label("Weakest change").fill("2")
    server.http.patch("/streams/pump", json={"noise_power": 1.5}).raise_for_status()
    button(dialog, "Apply").click()
    expect(dialog).to_have_count(0)
    detail = server.http.get("/streams/pump").json()
    assert [detail["settings"][name] for name in ("snr", "arl", "noise_power")] == [2, 8.64e6, 1.5]
    words = r"One false alarm a day; a change of SNR 2 is found in about (\d+)\sms\."
    expect(page.locator(".promise")).to_have_text(re.compile(words))
    delay = float(re.match(words, page.locator(".promise").inner_text())[1])
    assert delay == pytest.approx(10 * detail["design"]["expected_delay"], abs=1)

    server.post("pump", episodes()[:460])
    expect_state(page, "Alarm")
    button(page, "Re-arm").click()
    expect_state(page, "Monitoring")

    button(page, "Delete").click()
    page.keyboard.press("Enter")
    expect(dialog).to_have_count(0)
    expect(button(page, "Delete")).to_be_focused()
    assert server.http.get("/streams/pump").status_code == 200
    button(page, "Delete").click()
    button(dialog, "Delete").click()
    expect(page.get_by_text("No streams yet")).to_be_visible()
    page.go_back()
    expect(page.get_by_role("heading", name="No such stream")).to_be_visible()
    for place in ("alarms/1", "alarms/..", "streams/%", "constructor"):
        page.goto(f"{server.url}/#/")
        expect(page.get_by_text("No streams yet")).to_be_visible()
        page.goto(f"{server.url}/#/{place}")
        expect(page.get_by_role("heading", name="No such")).to_be_visible()


def test_warm_up_channel_health_and_relearning(server, visit):
    values = np.random.default_rng(0).standard_normal((1500, 3)) * [1e-9, 1, 1e12] + [0, 20, 0]
    values[1400:, 1] = np.nan
    server.create("rig", channels=["strain", "heat", "count"], warmup=1000)
    server.post("rig", values[:250])
    page = visit(server, "streams/rig")
    expect(page.get_by_role("region", name="Learning")).to_contain_text("250 of 1,000 samples")

    server.post("rig", values[250:])
    expect_state(page, "1 channel not watched")
    expect(page.get_by_role("progressbar")).to_have_count(0)
    expect(page.locator(".channels li")).to_have_text(
        ["heatMissing", *(re.compile(rf"^{name}.*; .* expected$") for name in ("strain", "count"))]
    )
    hint = re.compile(r"Weakest noise that would alarm: 1\.0\de12 RMS$")
    expect(page.locator(".channels li").last).to_have_attribute("title", hint)
    expect(page.get_by_role("region", name="Design")).to_contain_text("Calibrated on")
    expect(page.locator(".events li").first).to_contain_text("missing on channel 'heat'")
    drawn = figure(page, lambda drawn: drawn["layout"]["xaxis"]["range"][1] == 1499)
    for lane, line in enumerate(lanes(drawn)):
        heights = [height + lane for height in line["y"] if height is not None]
        assert (min(heights), max(heights)) == pytest.approx((-0.47, 0.47), abs=0.1)
    assert max(lanes(drawn)[1]["x"]) < 1402

    button(page, "Relearn").click()
    assert server.http.get("/streams/rig").json()["state"] == "monitoring"
    button(page.get_by_role("dialog"), "Relearn").click()
    expect_state(page, re.compile("^Learning"))


def test_names_stay_text_everywhere(server, visit):
    stream = "<img src=x> #?%20&\"'"
    names = ["<img src=x>", '<a href="x">%{y}&lt;', "=1+1"]
    server.create(quote(stream), **NAMED | {"channels": names})
    page = visit(server)
    expect_rows(page, [stream])
    wait_for_feed(page)
    server.post(quote(stream), episodes())
    expect(page.locator("#announcement")).to_contain_text(stream)

    page.locator("td.name > a").click()
    expect(page.locator("h1")).to_have_text(stream)
    expect(page.locator(".channels li > bdi")).to_have_text(names)
    expect(page.locator(".y2tick")).to_have_text(names)
    box = page.locator(".nsewdrag[data-subplot=xy2]").bounding_box()
    page.mouse.move(box["x"] + box["width"] / 4, box["y"] + box["height"] / 2)
    expect(page.locator(".hovertext")).to_contain_text(f"{names[1]}: ")
    button(page, "Delete").click()
    expect(page.locator("dialog h2")).to_have_text(f"Delete {stream}?")
    page.keyboard.press("Escape")

    page.locator("#announcement a").click()
    expect(page.locator(".shares li > span > bdi")).to_have_text(names[::-1])
    assert page.locator("main img, .plot a").count() == 0
    with page.expect_download() as started:
        button(page, "Download CSV").click()
    assert started.value.suggested_filename == "alarm-1.csv"
    header, *rows = csv.reader(started.value.path().read_text().splitlines())
    assert header == ["index", "time", names[0], names[1], "'=1+1"]
    assert [float(cell) for cell in rows[420][2:]] == episodes()[420].tolist()


def test_a_wide_array_with_a_huge_signal_is_drawn_a_page_at_a_time(server, visit):
    values = np.random.default_rng(0).standard_normal((300, 500))
    values[250:, 321] *= 1e6
    server.create("wide", channels=500, noise_power=1, window=5)
    server.post("wide", values)
    page = visit(server, "streams/wide")
    drawn = figure(page)
    assert len(lanes(drawn)) == 20
    threshold = named(drawn["data"], "threshold")["y"][-1]
    statistic = named(drawn["data"], "statistic")
    assert statistic["customdata"][-1][0] > 1e12
    assert 0.3 < threshold < statistic["y"][-1] < 1
    page.get_by_label("Channels shown").select_option("Channels 481–500 of 500")
    expect(page.locator(".y2tick")).to_have_text([str(number) for number in range(480, 500)])

    value_of(page, "Last alarm").get_by_role("link").click()
    expect_state(page, "Ongoing")
    expect(page.locator(".y2tick").first).to_have_text("321")


def test_a_real_earthquake_fits_a_phone_in_the_dark(server, visit):
    server.create("array", band=[0.5, 3], warmup=8000, sample_rate=20)
    lines = recording("seismic/graefenberg.csv").read_bytes().splitlines(keepends=True)
    server.http.post("/streams/array", content=b"".join(lines[:16_000])).raise_for_status()
    phone = {"viewport": {"width": 360, "height": 740}, "has_touch": True}
    page = visit(server, color_scheme="dark", timezone_id="Europe/Berlin", **phone)

    def expect_fit(selector):
        expect(page.locator(selector).first).to_be_visible()
        assert page.evaluate("document.documentElement.scrollWidth") == 360

    expect_fit(".sparkline")
    page.locator("td.name > a").tap()
    expect_fit(".y2tick")
    assert len(set(page.locator(".y2tick").all_text_contents())) == 19
    page.get_by_role("link", name=re.compile(r"^Alarm \d")).last.tap()
    expect(value_of(page, "Detected")).to_contain_text("07:49:")
    expect_fit(".y2tick")
    button(page, "Local time").tap()
    expect(value_of(page, "Detected")).to_contain_text("06:49:")
    expect(page.locator(".annotation").first).to_have_text("1991-12-17, UTC")

    dark = figure(page)["layout"]["font"]["color"]
    button(page, "Switch to the light theme").tap()
    figure(page, lambda drawn: drawn["layout"]["font"]["color"] != dark)
    page.goto(server.url + "/")
    expect(page.locator(".top")).to_have_css("background-color", "rgb(255, 255, 255)")


def test_older_episodes_are_shaded_and_alarms_outlive_damage_to_their_stream(server, visit):
    server.create("pump", **NAMED)
    server.post("pump", episodes(30))
    events = server.events("pump")
    page = visit(server, "streams/pump?last=2000&end=2000", tolerate=["status of 409"])
    assert np.ravel(shaded(figure(page))).tolist() == [event["index"] for event in events[:4]]
    expect(page.locator(".events li")).to_have_count(8)
    button(page, "Show older").click()
    expect(page.locator(".events li")).to_have_count(33)

    page.goto("about:blank")
    server.kill()
    with closing(sqlite3.connect(server.data_dir / FILE_NAME)) as database, database:
        database.execute("UPDATE snapshots SET detector = substr(detector, 1, 40)")
    server.start()
    page.goto(f"{server.url}/#/alarms/1")
    assert len(lanes(figure(page))) == 3
    page.get_by_role("link", name="pump").first.click()
    expect_state(page, "Damaged")
    expect(page.locator(".heading button:visible")).to_have_text(
        ["Export", "Silence", "Relearn", "Delete"]
    )
    page.get_by_role("button", name="Relearn").click()
    page.get_by_role("dialog").get_by_role("button", name="Relearn").click()
    expect_state(page, "Nothing watched")
    server.post("pump", episodes()[:100])
    expect_state(page, "Monitoring")


def test_context_and_cycles_are_set_in_the_retune_form(server, visit):
    server.create("fan", channels=["x", "y", "load"], sample_rate=1, warmup=600)
    page = visit(server, "streams/fan")
    button(page, "Retune").click()
    dialog = page.get_by_role("dialog")
    dialog.get_by_text("More settings").click()
    dialog.get_by_label("Context channels").fill("load")
    dialog.locator("[name=cycles]").fill("1m, 2m")
    button(dialog, "Apply").click()
    expect(dialog).to_have_count(0)
    settings = server.http.get("/streams/fan").json()["settings"]
    assert (settings["context"], settings["cycles"]) == (["load"], ["1m", "2m"])
    server.post("fan", np.random.default_rng(0).standard_normal((700, 3)))
    expect(page.locator(".channels li").last).to_have_text(re.compile(r"^load\S+Context$"))


def test_a_tone_has_its_frequency_and_a_spectrogram(server, visit):
    server.create("fan", channels=3, method="spectral", sample_rate=1000, warmup=5000)
    server.post("fan", hum_and_fault())
    page = visit(server, "streams/fan")
    expect(value_of(page, "Normal lines")).to_have_text(re.compile(r"(49\.\d|50(\.\d)?) Hz"))
    page.get_by_role("link", name=re.compile("Alarm")).first.click()
    expect(value_of(page, "Frequency")).to_have_text(re.compile(r"21[12](\.\d)?\sHz"))
    expect(page.locator(".spectrogram")).to_have_attribute("aria-label", re.compile("21[12]"))
    [heat] = page.evaluate("document.querySelector('.spectrogram').data")
    power = 10 ** (np.array(heat["z"]) / 10)
    assert heat["y"][np.argmax(power.mean(axis=0))] == pytest.approx(212, abs=4)


def test_an_alarm_is_still_drawn_after_channels_have_come_and_gone(server, visit):
    server.create("pump", **NAMED)
    alarm = server.post("pump", episodes())["events"][0]
    kept = NAMED["channels"][2]
    server.http.patch("/streams/pump", json={"channels": [kept, "new"]}).raise_for_status()
    server.post("pump", episodes()[:100, :2])
    page = visit(server, "streams/pump")
    page.get_by_role("link", name=f"Alarm {alarm['id']}").click()
    expect(page.locator(".shares li")).to_have_count(3)
    (line,) = lanes(figure(page))
    assert len(line["x"]) > 100
    expect(page.locator(".plot").get_by_text(kept, exact=True)).to_be_visible()
