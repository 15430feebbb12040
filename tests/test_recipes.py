"""The recipes of docs/guides/programs.md, as written, against real servers."""

import json
import os
import re
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import httpx
import pytest

from tests.manual import DOCS
from tests.postgres import free_port
from tests.servers import require_programs, wait_until
from tests.service.connectors.peers import Receiver
from tests.service.dashboard.conftest import browser  # noqa: F401
from tests.signals import KNOWN_NOISE, episodes

PAGE = (DOCS / "guides/programs.md").read_text()
RECIPES = dict(re.findall(r"^## ([^\n]+)\n.*?```\w+\n(.*?)```", PAGE, re.M | re.S))
# In base64 this has "+", "/" and "=", none of which a subprotocol may hold.
TOKEN = "ab>ab?a"


@pytest.fixture
def server(start_server):
    return start_server("--token", TOKEN, token=TOKEN)


@pytest.fixture
def run(tmp_path):
    """Starts a recipe, and gives the process and a reader of its lines."""
    output = tmp_path / "output"

    @contextmanager
    def run(name, server, **variables):
        variables |= {"SUBSPACE_CUSUM_URL": server.url, "SUBSPACE_CUSUM_TOKEN": TOKEN}
        command = ["bash", "-ec"] if name == "curl" else [sys.executable, "-W", "error", "-c"]
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        environment = os.environ | variables | {"no_proxy": "*", "PATH": path}
        with output.open("w") as file:
            process = subprocess.Popen(
                [*command, RECIPES[name]], cwd=tmp_path, env=environment, stdout=file
            )
        try:
            yield process, lambda: output.read_text().split("\n")[:-1]
        finally:
            process.kill()
            process.wait()

    return run


def assert_hears_through_a_restart(server, lines, stream="pump"):
    server.create(stream, **KNOWN_NOISE)
    server.post(stream, episodes())
    wait_until(lambda: len(lines()) == 2, "the first episode")
    server.stop()
    server.start().post(stream, episodes())
    wait_until(lambda: len(lines()) >= 4, "the second episode")
    assert lines() == [f"{event['id']} {stream} {event['type']}" for event in server.events()]


def test_every_recipe_has_a_test_here():
    assert list(RECIPES) == ["Python client", "curl", "Python: receive a webhook", "Browser"]


def test_curl(server, run):
    require_programs("curl")
    with run("curl", server) as (process, lines):
        assert process.wait(60) == 0
    created, recording, sample, history = map(json.loads, lines())
    assert created["id"] == "motor"
    assert (recording["accepted"], sample["next_offset"]) == (1000, 1001)
    assert [event["type"] for event in history["events"]] == ["alarm", "clear"]


def test_the_client_s_example(server, run):
    with run("Python client", server) as (process, lines):
        assert process.wait(60) == 0
    assert lines()[0].startswith("alarm 40")
    assert server.http.get("/streams/fan").json()["accepted"] == ["2"]


def test_python_receives_only_signed_webhooks(start_server, run, tmp_path):
    port, secret = free_port(), "whsec_" + "A" * 32
    url, config = f"http://127.0.0.1:{port}", tmp_path / "cusum.toml"
    config.write_text(f'[[webhooks]]\nname = "recipe"\nurl = "{url}"\nsecret = "{secret}"')
    server = start_server("--config", config)
    variables = {"PORT": str(port), "WEBHOOK_SECRET": secret}
    with run("Python: receive a webhook", server, **variables) as (_, lines):
        server.create("pump", **KNOWN_NOISE)
        server.post("pump", episodes())
        wait_until(lambda: len(lines()) == 2, "the webhooks")
        assert httpx.post(url, json=server.events()[0], trust_env=False).status_code == 401
        assert lines() == ["1 pump alarm", "2 pump clear"]


def test_a_browser_listens_from_another_origin(start_server, browser, request):  # noqa: F811
    def serve_page(handler):
        head = "HTTP/1.1 200 OK\r\ncontent-type: text/html\r\nconnection: close\r\n\r\n"
        handler.wfile.write((head + RECIPES["Browser"]).encode())

    site = Receiver()
    request.addfinalizer(site.close)
    site.answer = serve_page
    flags = ("--token", "admin", "--read-token", TOKEN, "--allowed-origins", site.url)
    server = start_server(*flags, token="admin")
    page = browser.new_page()
    page.goto(site.url)
    page.get_by_label("Server").fill(server.url)
    page.get_by_label("Token").fill(TOKEN)
    page.get_by_role("button").click()
    assert_hears_through_a_restart(server, page.locator("li").all_text_contents, "<b>pump")
