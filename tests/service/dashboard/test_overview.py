import re
import subprocess
import time
from urllib.parse import urlsplit

from playwright.sync_api import expect

from tests.servers import require_programs, wait_until
from tests.service.connectors.peers import Broker
from tests.service.connectors.plant import mqtt, subscribed
from tests.service.dashboard.pages import button, expect_rows, wait_for_feed
from tests.signals import KNOWN_NOISE, episodes

ENDS_ABOVE_THRESHOLD = """() => {
  const [threshold, statistic] = [...document.querySelectorAll(".sparkline path")].map(
    (path) => path.getPointAtLength(path.getTotalLength()).y,
  );
  return statistic < threshold;
}"""


def test_the_curl_line_of_an_empty_server_makes_a_stream(server, visit):
    require_programs("curl")
    page = visit(server)
    expect(page.get_by_role("heading", name="No streams yet")).to_be_visible()
    command = page.locator("pre").inner_text()
    subprocess.run(f"{command} --noproxy '*'", shell=True, check=True, capture_output=True)
    expect_rows(page, ["my-array"])
    expect(page.locator("td.state")).to_have_text("Learning")
    expect(page.locator("pre")).to_be_hidden()
    assert not any("plotly.min" in address for address in page.addresses)


def test_connectors_show_their_state_and_last_error_as_text(start_server, visit, tmp_path):
    broker = Broker(tmp_path / "broker").start()
    try:
        rule = 'subscribe = { topic = "plant/+", stream = "{1}" }'
        (config := tmp_path / "cusum.toml").write_text(mqtt(broker.url, rule))
        page = visit(subscribed(start_server("--config", config)))
        card = page.get_by_role("region", name="Connectors")
        broker.publish([("plant/pump", [1, 2]), ("plant/<b>", b"\xff\x00")])
        for words in ("Connected", broker.url, "last reading", "plant/<b> was refused"):
            expect(card).to_contain_text(words)
    finally:
        broker.kill()
    expect(card).to_contain_text("Not connected")


def test_a_stream_in_alarm_moves_first_and_stays_announced_after_it_clears(server, visit):
    values = episodes()
    for name in ("pump-10", "pump-9", "turbine"):
        server.create(name, **KNOWN_NOISE)
        server.post(name, values[:300])
    calm_second = int(time.time())
    page = visit(server)
    expect_rows(page, ["pump-9", "pump-10", "turbine"])
    expect(page.locator(".sparkline")).to_have_count(3)
    page.get_by_role("link", name="pump-10").focus()
    wait_for_feed(page)

    # Within one step of the trend, the calm samples would keep the mean under the alarm's level.
    wait_until(lambda: int(time.time()) > calm_second, "the trend's next step")
    server.post("turbine", values[300:460])
    expect_rows(page, ["turbine", "pump-9", "pump-10"])
    expect(page.locator("td.state").first).to_have_text("Alarm")
    expect(page).to_have_title(re.compile("^⚠ 1 in alarm"))
    expect(page.get_by_role("link", name="pump-10")).to_be_focused()
    page.get_by_role("button", name="In alarm").click()
    expect_rows(page, ["turbine"])
    expect(page.locator("td.rate")).to_contain_text("/")
    wait_until(lambda: page.evaluate(ENDS_ABOVE_THRESHOLD), "the sparkline to cross")

    server.post("turbine", values[460:])
    expect(page.locator("footer")).to_contain_text("No stream matches")
    expect(page).to_have_title("Streams · subspace-cusum")
    expect(page.locator("#announcement")).to_contain_text("Alarm on turbine")
    button(page, "Dismiss").click()
    expect(page.locator("#announcement")).to_be_empty()


def test_a_silent_stream_does_not_look_watched(start_server, visit):
    server = start_server("--silent-after", "0.1")
    server.create("a-new", **KNOWN_NOISE)
    server.post("b-quiet", episodes()[:5])
    page = visit(server)
    expect(page.locator("td.state")).to_have_text(["Nothing watched", "Silent"])
    expect(page.locator("td.last-warning").last).to_contain_text("Stream silent")
    page.get_by_role("link", name="Events").click()
    expect(page.locator(".events li")).to_contain_text(["No samples have arrived since"])
    page.get_by_label("Kind of event").select_option("Alarms")
    expect(page.get_by_text("Nothing has happened yet")).to_be_visible()


def test_a_thousand_streams_cost_only_the_rows_in_view(start_server, visit):
    server = start_server("--no-sync")
    values = episodes()
    for number in range(1001):
        server.create(f"array-{number:04}", **KNOWN_NOISE)
    for number in range(1000):
        server.post(f"array-{number:04}", values[:5])
    server.post("array-1000", values[:460])
    page = visit(server)
    expect(page.locator("footer")).to_contain_text("50 of 1,001 streams")
    expect(page.locator("td.name > a").first).to_have_text("array-1000")
    expect(page.locator("tbody tr").nth(5).locator(".sparkline")).to_be_visible()
    assert not any(urlsplit(address).path.endswith("/trace") for address in page.addresses)

    button(page, "Show more").click()
    expect(page.locator("tbody tr")).to_have_count(150)
    page.locator("tbody tr").nth(45).scroll_into_view_if_needed()
    expect(page.locator("tbody tr").nth(45).locator(".sparkline")).to_be_visible()

    page.keyboard.press("/")
    page.keyboard.type("ARRAY-077")
    found = [f"array-077{digit}" for digit in range(10)]
    expect_rows(page, found)
    page.reload()
    expect_rows(page, found)
