"""The system's browser, and pages on which any error or foreign request fails the test."""

import os
import shutil
from contextlib import ExitStack, contextmanager

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.recordings import missing

BROWSERS = ("chromium", "chromium-browser", "google-chrome")
# Without these, Chromium calls home.
FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
PATIENCE = 60_000


# Not for the whole session: while Playwright runs, no other test could start an event loop.
@pytest.fixture(scope="module")
def browser(request):
    expect.set_options(timeout=PATIENCE)
    with sync_playwright() as playwright:
        launch = firefox if request.config.getoption("firefox") else chromium
        with launch(playwright) as launched:
            yield launched


def firefox(playwright):
    if (path := shutil.which("firefox-esr") or shutil.which("firefox")) is None:
        missing("Firefox is not on PATH")
    return playwright.firefox.launch(channel="moz-firefox", executable_path=path)


def chromium(playwright):
    path = os.environ.get("CHROMIUM") or next(filter(None, map(shutil.which, BROWSERS)), None)
    if path is None:
        missing("Chromium is not on PATH, and the variable CHROMIUM does not name it")
    return playwright.chromium.launch(executable_path=path, args=FLAGS)


@pytest.fixture
def visit(browser, start_server):
    """Opens a page of a server. `tolerate` lists parts of console messages that the test causes.

    It depends on `start_server` so that pages close before the servers whose loss they would log.
    """

    @contextmanager
    def watched(server, place, tolerate, options):
        context = browser.new_context(**{"timezone_id": "UTC", "locale": "en-GB"} | options)
        context.set_default_timeout(PATIENCE)
        page = context.new_page()
        complaints, page.addresses = [], []
        page.on("console", lambda message: complaints.append(message.text))
        page.on("pageerror", lambda error: complaints.append(error.stack))
        page.on("request", lambda request: page.addresses.append(request.url))
        page.on("websocket", lambda socket: page.addresses.append(socket.url))
        page.goto(f"{server.url}/#/{place}")
        yield page
        context.close()
        assert [text for text in complaints if not any(part in text for part in tolerate)] == []
        own = (f"{server.url}/", "blob:", f"{server.url.replace('http', 'ws', 1)}/")
        assert [address for address in page.addresses if not address.startswith(own)] == []

    with ExitStack() as stack:
        yield lambda server, place="", tolerate=(), **options: stack.enter_context(
            watched(server, place, tolerate, options)
        )
