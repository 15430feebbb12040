import asyncio
import base64
import json
import pkgutil
import ssl
import stat
import subprocess
from importlib import import_module

import httpx
import pytest
import trustme
from starlette.routing import WebSocketRoute
from websockets.asyncio.client import connect
from websockets.exceptions import InvalidStatus

from service import api
from tests.servers import Server, ServerExitedError, require_namespaces
from tests.signals import KNOWN_NOISE, assert_problem, episodes

TOKENS = {"admin": "admin-secret", "ingest": "ingest-secret", "read": "read/secret="}
ENVIRONMENT = {
    "SUBSPACE_CUSUM_TOKEN": f"older-secret,{TOKENS['admin']}",
    "SUBSPACE_CUSUM_INGEST_TOKEN": TOKENS["ingest"],
    "SUBSPACE_CUSUM_READ_TOKEN": TOKENS["read"],
}
SENDING = ("/streams/{id}", "/streams/{id}/readings", "/api/v2/write", "/write", "/query")
OPERATING = {("PATCH", "/alarms/{event}"), ("POST", "/silences"), ("DELETE", "/silences/{id}")}
# The machine's only address in here is loopback, so listening on all of them exposes nothing.
OWN_NETWORK = ("unshare", "--map-root-user", "--net")


def may(role, needed):
    return role in ("admin", needed) or (role, needed) == ("operator", "read")


def routes_of_sockets():
    """OpenAPI cannot list them."""
    for module in pkgutil.iter_modules(api.__path__, "service.api."):
        routes = getattr(getattr(import_module(module.name), "router", None), "routes", ())
        yield from (route for route in routes if isinstance(route, WebSocketRoute))


def bearer(token):
    return {"Authorization": f"Bearer {token}"} if token else {}


def handshake_status(server, path, **options):
    try:
        with server.socket(path, **options):
            return 101
    except InvalidStatus as refusal:
        return refusal.response.status_code


def test_each_role_can_do_just_its_part_of_every_route(start_server, tmp_path):
    (config := tmp_path / "c.toml").write_text('[users.ada]\nrole = "operator"\ntoken = "a-secret"')
    server = start_server("--log-level", "debug", "--config", config, env=ENVIRONMENT)
    holders = [*TOKENS.items(), ("operator", "a-secret"), (None, None)]
    paths = server.http.get("/openapi.json").json()["paths"]
    routes = [(method.upper(), path) for path, methods in paths.items() for method in methods]
    assert len(routes) > 15
    for method, template in routes:
        needed = "read" if method == "GET" else "admin"
        needed = "ingest" if method == "POST" and template in SENDING else needed
        needed = "operator" if (method, template) in OPERATING else needed
        public = template in ("/healthz", "/readyz", "/access", "/ping")
        for role, token in [*holders, (None, "admin-secre")]:
            path = template.format(id="pump", event=1, number=1)
            status = server.http.request(method, path, headers=bearer(token)).status_code
            allowed = public or may(role, needed)
            assert status not in (401, 403) if allowed else status == (403 if role else 401)

    sockets = [route.path for route in routes_of_sockets()]
    assert len(sockets) >= 3
    for template in [*sockets, "/streams/{id}/samples%0A"]:
        path, needed = template.format(id="pump"), "ingest" if "samples" in template else "read"
        for role, token in holders:
            status = handshake_status(server, path, additional_headers=bearer(token))
            if not may(role, needed):
                assert status == (403 if role else 401)
            elif "%" not in path:
                assert status == 101

    assert server.http.get("/streams").headers["www-authenticate"] == "Bearer"
    assert server.http.get(f"/streams?token={TOKENS['admin']}").status_code == 401
    assert server.http.get("/access").json() == {"role": None, "token_required": True}
    assert server.http.get("/access", headers=bearer("older-secret")).json()["role"] == "admin"
    assert server.logged("request")
    assert "secret" not in server.output()


def test_a_browser_offers_its_token_as_a_subprotocol(start_server):
    server = start_server(env=ENVIRONMENT)
    encoded = base64.urlsafe_b64encode(TOKENS["read"].encode()).decode().rstrip("=")
    with server.socket("/alarms", subprotocols=["subspace-cusum", f"bearer.{encoded}"]) as socket:
        assert socket.subprotocol == "subspace-cusum"
    assert handshake_status(server, "/alarms", subprotocols=["subspace-cusum", "bearer.x"]) == 401


def test_a_web_page_cannot_drive_a_tokenless_server(server):
    for origin in ("https://other.example", "null", "http://127.0.0.1:1"):
        response = server.http.post("/streams/x", content="[1]", headers={"origin": origin})
        assert_problem(response, 403, "origin_refused")
        assert handshake_status(server, "/alarms", origin=origin) == 403
    rebound = {"host": "other.example", "origin": "http://other.example"}
    assert_problem(server.http.get("/streams", headers=rebound), 403, "host_refused")
    assert server.http.get("/healthz", headers=rebound).status_code == 200
    assert server.http.get("/streams", headers={"host": "localhost:80"}).json()["total"] == 0
    assert server.http.post("/streams/x", json=[1], headers={"origin": server.url}).is_success


def test_the_operator_can_allow_hosts_and_origins(start_server):
    origin = "https://plant.example"
    server = start_server("--allowed-hosts", "cusum.example", "--allowed-origins", origin)
    headers = {"host": "cusum.example:443", "origin": origin}
    asked = headers | {"access-control-request-method": "PUT"}
    assert server.http.options("/streams/x", headers=asked).is_success
    response = server.http.put("/streams/x", headers=headers)
    assert (response.status_code, response.headers["access-control-allow-origin"]) == (201, origin)


def test_tls_covers_requests_and_sockets(start_server, tmp_path):
    authority, context = trustme.CA(), ssl.create_default_context()
    authority.configure_trust(context)
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "pem")
    server = start_server("--tls-cert", tmp_path / "pem", verify=context)
    assert server.url.startswith("https://")
    server.create("pump", **KNOWN_NOISE)
    alarm = server.post("pump", episodes())["events"][0]

    async def first_event():  # the blocking client may hang under TLS 1.3
        url = f"wss://127.0.0.1:{server.port}/alarms?since=0"
        async with connect(url, ssl=context, proxy=None) as socket:
            return json.loads(await socket.recv())

    assert asyncio.run(first_event()) == alarm
    with pytest.raises(ServerExitedError, match="expected a PEM certificate"):
        start_server("--tls-cert", __file__)


def test_a_prefix_works_whether_or_not_the_proxy_strips_it(start_server):
    server = start_server("--root-path", "/plant/cusum/", env=ENVIRONMENT, token=TOKENS["admin"])
    assert server.url.endswith("/plant/cusum")
    stripped = server.url.removesuffix("/plant/cusum")
    server.post("pump", [[1.0]])
    assert server.http.post(f"{stripped}/streams/pump", json=[2]).json()["next_offset"] == 2
    assert server.http.get(f"{stripped}/streams").json()["total"] == 1
    assert handshake_status(server, "/alarms") == 101
    assert httpx.get(f"{server.url}/streams", trust_env=False).status_code == 401
    assert "/plant/cusum/openapi.json" in server.http.get("/docs").text
    assert server.http.get("/docs/static/swagger-ui.css").is_success


def test_beyond_loopback_the_server_makes_and_keeps_a_token(exposed_server):
    server = exposed_server()
    path = server.data_dir / "token"
    token = path.read_text().strip()
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    assert str(path) in server.output()
    assert token not in server.output()
    server.stop()
    server.start(ready=False)
    assert status_within(server) == 401
    assert status_within(server, "-H", f"Authorization: Bearer {token}") == 200


def test_running_open_takes_a_flag(exposed_server):
    server = exposed_server("--allow-anonymous")
    assert status_within(server) == 200
    assert not (server.data_dir / "token").exists()


@pytest.fixture
def exposed_server(tmp_path):
    require_namespaces()
    servers = []

    def start(*flags):
        launcher = (*OWN_NETWORK, "sh", "-c", 'ip link set lo up && exec "$@"', "-")
        servers.append(Server(tmp_path, "--host", "0.0.0.0", *flags, launcher=launcher))
        return servers[-1].start(ready=False)

    yield start
    for server in servers:
        server.close()


def status_within(server, *options):
    """The status of GET /streams, asked from inside the server's network."""
    enter = ["nsenter", "--target", str(server.pid), "--user", "--net", "--preserve-credentials"]
    url = f"http://127.0.0.1:{server.port}/streams"
    curl = ["curl", "-s", "--noproxy", "*", "-o", "/dev/null", "-w", "%{http_code}", *options, url]
    return int(subprocess.run([*enter, *curl], capture_output=True, check=True).stdout)
