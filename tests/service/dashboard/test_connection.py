import re
import shutil

from playwright.sync_api import expect

from tests.service.dashboard.pages import (
    button,
    expect_rows,
    expect_state,
    figure,
    shaded,
    wait_for_feed,
    wait_on,
)
from tests.signals import KNOWN_NOISE, episodes

OUTAGE = ["net::ERR_", "WebSocket connection to", "status of 503"]
# In base64 this has both characters that a subprotocol cannot hold, and padding.
READER = "read>>>???~"
TOKENS = ("--token", "admin-secret", "--read-token", READER, "--ingest-token", "ingest-secret")


def sign_in(page, token):
    page.get_by_label("Token", exact=True).fill(token)
    page.keyboard.press("Enter")


def expect_connected(page):
    expect(page.locator("#connection")).to_have_text("Connected")
    expect(page.locator("#lost")).to_be_empty()


def record_frames(page):
    """A list that gains a list of frames for each socket that the page opens from now on."""
    sockets = []

    def record(socket):
        frames = []
        sockets.append(frames)
        socket.on("framereceived", lambda frame: frames.append(frame))

    page.on("websocket", record)
    return sockets


def test_a_lost_server_is_shown_and_what_happened_meanwhile_is_caught_up(server, visit):
    for name in ("pump", "other"):
        server.create(name, **KNOWN_NOISE)
        server.post(name, episodes()[:300])
    page = visit(server, "streams/pump", tolerate=OUTAGE)
    figure(page)
    wait_for_feed(page)
    expect_connected(page)

    server.kill()
    expect(page.locator("#lost")).to_contain_text("Connection lost")
    expect(page).to_have_title(re.compile("^Disconnected"))
    page.context.set_offline(True)
    server.start()
    server.post("pump", episodes()[300:460])
    server.post("other", episodes(2))
    page.context.set_offline(False)

    expect_connected(page)
    expect_state(page, "Alarm")
    figure(page, shaded)
    expect(page.locator(".events li")).to_contain_text(["Alarm 1"])
    missed = re.compile("Alarm on other.*and 1 earlier alarm")
    expect(page.locator("#announcement")).to_contain_text(missed)


def test_a_server_that_comes_back_wiped_is_followed_from_its_new_start(server, visit):
    server.create("old", **KNOWN_NOISE)
    server.post("old", episodes(3))
    page = visit(server, tolerate=[*OUTAGE, "status of 409", "status of 404"])
    wait_for_feed(page)
    server.kill()
    shutil.rmtree(server.data_dir)
    server.start()
    wait_on(page, lambda: any("since=0&types=all" in url for url in page.addresses), "a new socket")
    server.create("new", **KNOWN_NOISE)
    server.post("new", episodes())
    expect(page.locator("#announcement")).to_contain_text("Alarm on new")
    expect_rows(page, ["new"])


def test_a_read_only_token_sees_everything_and_can_change_nothing(start_server, visit):
    server = start_server(*TOKENS, "--root-path", "/plant/cusum", token="admin-secret")
    server.create("pump", **KNOWN_NOISE)
    page = visit(server, "streams/pump")
    sockets = record_frames(page)
    for token, complaint in [
        ("wrong", "not know"),
        ("ingest-secret", "only send"),
        ("ü€", "not know"),
    ]:
        sign_in(page, token)
        expect(page.locator("form").get_by_role("alert")).to_contain_text(complaint)
    sign_in(page, f" {READER} ")
    expect_state(page, "Nothing watched")
    expect(page.get_by_text("Read-only")).to_be_visible()
    expect(page.get_by_role("button", name=re.compile("Retune|Re-arm|Delete"))).to_have_count(0)

    wait_on(page, lambda: sockets, "the socket")
    server.post("pump", episodes())
    wait_on(page, lambda: sockets[0], "an event on the socket")
    page.get_by_role("link", name="Alarm 1").click()
    figure(page)
    with page.expect_download() as started:
        button(page, "Download CSV").click()
    assert started.value.path().read_text().startswith('"index"')
    assert not [url for url in page.addresses if re.search("secret|read|cmVhZD4", url)]
    assert page.evaluate("localStorage.length") == 0

    page.get_by_role("link", name="Streams").first.click()
    page.reload()
    expect_rows(page, ["pump"])
    button(page, "Sign out").click()
    expect(page.get_by_role("heading", name="Sign in")).to_be_visible()
    assert page.evaluate("sessionStorage.length") == 0


def test_a_revoked_token_is_asked_for_again(start_server, visit):
    server = start_server("--token", "first", token="first")
    page = visit(server, tolerate=[*OUTAGE, "status of 401"])
    page.get_by_label("Stay signed in").check()
    sign_in(page, "first")
    expect(page.locator("pre")).to_contain_text("Bearer $SUBSPACE_CUSUM_TOKEN")
    assert page.evaluate("Object.values(localStorage)") == ["first"]
    server.create("pump", **KNOWN_NOISE)

    server.kill()
    server.flags = ["--token", "second"]
    server.start()
    expect(page.get_by_text("no longer accepted")).to_be_visible()
    sign_in(page, "second")
    page.get_by_role("link", name="pump").press("Enter")
    expect(button(page, "Delete")).to_be_visible()
    expect_connected(page)


def test_alarms_are_announced_where_no_socket_gets_through(server, visit):
    server.create("pump", **KNOWN_NOISE)
    page = visit(server, tolerate=["WebSocket connection to"])
    page.add_init_script(
        "WebSocket = class extends WebSocket { constructor(url) { super(`${url}&since=no`) } }"
    )
    page.reload()
    wait_on(page, lambda: any("since=no" in url for url in page.addresses), "a refused socket")
    server.post("pump", episodes())
    expect(page.locator("#announcement")).to_contain_text("Alarm on pump")
    expect_connected(page)
