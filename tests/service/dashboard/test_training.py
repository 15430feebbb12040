"""Training from the chart, going back, and the report."""

import re

import numpy as np
from playwright.sync_api import expect

from tests.service.dashboard.pages import button, expect_state, figure, named


def test_a_span_is_dragged_previewed_applied_and_taken_back(server, visit):
    values = np.random.default_rng(0).standard_normal((3000, 3))
    values[1200:] += 30
    server.create("pump", channels=3, warmup=600, arl=1e9)
    server.post("pump", values)
    page = visit(server, "streams/pump", tolerate=["status of 422"])
    expect_state(page, "Alarm")
    button(page, "Train").click()
    panel = page.get_by_role("region", name="Train")

    def drag(first, last, shape):
        figure(page)
        (area := page.locator(".nsewdrag").first).scroll_into_view_if_needed()
        box = area.bounding_box()
        page.mouse.move(box["x"] + box["width"] * first, box["y"] + 10)
        page.mouse.down()
        page.mouse.move(box["x"] + box["width"] * last, box["y"] + 10, steps=3)
        page.mouse.up()
        drawn = figure(page, lambda drawn: named(drawn["layout"]["shapes"], shape))
        assert drawn["layout"]["xaxis"]["range"] == [0, 2999]

    drag(0.5, 0.95, "span")
    drag(0.45, 0.93, "left out")
    button(panel, "Apply").click()
    expect(panel.get_by_role("alert").last).to_contain_text("are excluded")
    button(panel, "Remove").last.click()
    figure(page, lambda drawn: not named(drawn["layout"]["shapes"], "left out"))
    drag(0.6, 0.7, "left out")
    button(panel, "Preview").click()
    expect(panel.get_by_role("group", name="With this baseline")).to_contain_text("1 alarm")
    button(panel, "Apply").click()
    expect(page.get_by_text("Baseline 2 is in force.")).to_be_visible()
    expect_state(page, "Monitoring")
    expect(page.locator(".baselines li").first).to_contain_text(re.compile(r"1,0\d\d samples"))

    button(page, "Put back").click()
    button(page.get_by_role("dialog"), "Put back").click()
    expect(page.locator(".baselines li").last).to_contain_text("In force")
    page.get_by_role("link", name="Streams").first.click()
    button(page, "Report").click()
    with page.expect_download() as started:
        button(page, "Download").click()
    assert "<h3>pump</h3>" in started.value.path().read_text("utf-8")
