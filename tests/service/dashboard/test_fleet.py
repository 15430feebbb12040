"""A fleet of pumps, from the overview to an alarm and its settings."""

import re

from playwright.sync_api import expect

from tests.fleet import DAY, FAULTY, HEALTHY, add_pump
from tests.machines import START, Machine
from tests.service.dashboard.pages import button, expect_rows, figure, named
from tests.signals import KNOWN_NOISE, episodes

MARKUP = "<b>%{x}</b>"


def test_the_overview_ranks_filters_and_groups_and_is_green_only_when_all_is_watched(server, visit):
    add_pump(server, "a-sound", HEALTHY[: 32 * DAY], labels={"site": MARKUP})
    add_pump(server, "b-stopped", HEALTHY[: round(29.5 * DAY)])
    add_pump(server, "z-worst", FAULTY)
    dead = episodes()[:300]
    dead[100:, 1] = 0.0
    server.create("dead", **KNOWN_NOISE)
    server.post("dead", dead)
    page = visit(server, "?group=site")
    expect(page.locator("tr.group").first).to_have_text("site: south")
    expect(page.locator("td.level").first).to_contain_text("°C is expected at this speed")
    for name, state in (("dead", "1 channel not watched"), ("b-stopped", "Inactive")):
        expect(page.locator("tr", has_text=name).locator(".state")).to_have_text(state)
    expect(page.locator(".badge.monitoring")).to_have_count(1)
    page.get_by_label("Filter by label").select_option(f"site: {MARKUP}")
    expect_rows(page, ["a-sound"])
    page.reload()
    expect(page.locator("tr.group")).to_have_text(f"site: {MARKUP}")
    page.get_by_label("Filter by label").select_option("All labels")
    page.get_by_role("button", name="Not fully watched").click()
    expect_rows(page, ["dead"])
    page.get_by_role("link", name="dead").click()
    expect(page.get_by_text("1 of 3 channels is not fully watched")).to_be_visible()


def test_an_alarm_is_explained_in_local_time_and_drawn_against_its_band(server, visit):
    *_, alarm = add_pump(server, "pump", FAULTY, per_channel={"wind*": {"unit": MARKUP}})["events"]
    page = visit(server, f"alarms/{alarm['id']}", timezone_id="Asia/Tokyo")
    hour = (int(alarm["onset_time"][11:13]) + 9) % 24
    expect(page.locator(".explanation")).to_have_text(
        re.compile(rf"{re.escape(MARKUP)} is expected .* 3\d Mar {hour:02}:\d\d\.$")
    )
    for drawn in (figure(page), figure(visit(server, "streams/pump"))):
        assert drawn["layout"]["yaxis2"]["ticktext"][0] == "winding temperature"
        assert drawn["layout"]["xaxis"]["range"][0] < alarm["onset_index"]
        assert named(drawn["data"], "expected")["x"]
        assert named(drawn["layout"]["shapes"], "inactive")
        assert not any("<b>" in each["text"] for each in drawn["layout"]["annotations"])


def test_the_form_takes_what_a_person_knows(server, visit):
    server.create("pump", channels=["flow", "mode"], sample_rate=1)
    page = visit(server, "streams/pump")
    expect(page.get_by_text("nothing is known of the channels")).to_be_visible()
    button(page, "Retune").click()
    page.get_by_text("More settings").click()
    page.get_by_text("Units and limits of channels").click()
    button(page, "Add a channel").click()
    typed = {"Active when": "mode = AUTO, 2", "Settling time": "30m", "Labels": "site=a, b, line=2"}
    for label, text in (typed | {"or a pattern": "fl*", "Unit": "l/s", "Valid from": "0"}).items():
        page.get_by_label(label).fill(text)
    page.get_by_label("Watch").select_option("Fall")
    button(page, "Apply").click()
    expect(page.locator(".title .label")).to_have_text(["site: a, b", "line: 2"])
    settings = server.http.get("/streams/pump").json()["settings"]
    assert settings["per_channel"] == {"fl*": {"unit": "l/s", "watch": "fall", "valid": [0, None]}}
    assert settings["active_when"] == {"channel": "mode", "equals": ["AUTO", 2]}
    assert settings["settle"] == "30m"


def test_a_bearings_alarm_shows_its_envelope_with_the_named_orders(server, visit):
    machine = Machine()
    server.create("fan", **machine.settings(10, fault_orders={"<b>outer race": 3.585}))
    for number in range(14):
        server.post("fan", machine.snapshot(number > 10), start_time=START + 600 * number)
    page = visit(server, "alarms/2")
    expect(page.locator(".promise")).to_contain_text("Impacts at 3.5")
    expect(page.locator(".envelope .annotation")).to_have_text("<b>outer race")
