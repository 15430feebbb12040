"""What programs can rely on, as a set of lines: names, arguments, flags, routes, fields, metrics.

python -m tests.surface    # at a release: adds to tests/fixtures/surface.txt, and never removes
"""

import inspect
import pkgutil
import socket
import tempfile
from importlib import import_module
from pathlib import Path

import numpy as np
import typer
from pydantic import BaseModel

from service.cli.main import app
from tests.machines import Machine
from tests.servers import Server
from tests.signals import episodes, hum_and_fault

RELEASED = Path(__file__).with_name("fixtures") / "surface.txt"
# Their metrics are there only while connectors are.
_CONNECTORS = """
[[webhooks]]
name = "pager"
url = "http://127.0.0.1:{port}"
streams = "none"
[mqtt]
url = "mqtt://127.0.0.1:{port}"
subscribe = {{topic = "none"}}
"""


def python_surface():
    for top in ("detector_core", "service", "subspace_cusum"):
        found = pkgutil.walk_packages(import_module(top).__path__, f"{top}.")
        for package in map(import_module, [top, *(each.name for each in found if each.ispkg)]):
            for name in getattr(package, "__all__", ()):
                yield from _members(f"python {package.__name__}.{name}", getattr(package, name))


def _members(path, value):
    yield path
    if inspect.isfunction(value):
        yield from _arguments(path, value)
    if not inspect.isclass(value):
        return
    own = [
        base
        for base in value.__mro__
        if base.__module__.startswith(("detector_c", "service", "subspace_c"))
    ]
    if issubclass(value, BaseModel):
        yield from (
            f"{path}({name}={field.default!r})" for name, field in value.model_fields.items()
        )
        for name, field in value.model_json_schema()["properties"].items():
            yield from (f"{path}({name}) may be {choice}" for choice in field.get("enum", ()))
    elif not getattr(value, "_is_protocol", False) and not hasattr(value, "__members__"):
        yield from _arguments(path, value) if inspect.isfunction(value.__init__) else ()
        yield from (
            f"{path} field {n}: {name}" for n, name in enumerate(getattr(value, "_fields", ()))
        )
    yield from (
        f"{path} is a {base.__name__}" for base in value.__mro__[1:] if issubclass(base, Exception)
    )
    for name in {
        name for base in own for name in (*vars(base), *vars(base).get("__annotations__", ()))
    }:
        if not name.startswith(("_", "model_")):
            yield f"{path}.{name}"
            if inspect.isfunction(member := getattr(value, name, None)) or inspect.ismethod(member):
                yield from _arguments(f"{path}.{name}", member)


def _arguments(path, function):
    parameters = inspect.signature(function).parameters.values()
    for place, each in enumerate(parameters):
        if each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD):
            yield f"{path}(argument {place}: {each.name})"
        default = "" if each.default is each.empty else f"={each.default!r}"
        if each.kind != each.POSITIONAL_ONLY:
            yield f"{path}({'**' * (each.kind == each.VAR_KEYWORD)}{each.name}{default})"
    needed = [e.name for e in parameters if e.default is e.empty and e.kind != e.VAR_KEYWORD]
    yield f"{path} needs only ({', '.join(needed)})"


def command_surface():
    group = typer.main.get_command(app)
    for name, command in {"": group, **group.commands}.items():
        yield f"command {name}".strip()
        for parameter in command.params:
            for flag in (*parameter.opts, *parameter.secondary_opts):
                yield " ".join(filter(None, ["command", name, flag]))


def server_surface(directory):
    closed, config = socket.socket(), Path(directory) / "connectors.toml"
    closed.bind(("127.0.0.1", 0))
    config.write_text(_CONNECTORS.format(port=closed.getsockname()[1]))
    with closed, Server(directory, "--config", config) as server:
        document = server.http.get("/openapi.json").json()
        for path, operations in document["paths"].items():
            for method, operation in operations.items():
                yield (route := f"route {method.upper()} {path}")
                yield from (
                    f"{route} {p['in']} {p['name']}" for p in operation.get("parameters", ())
                )
                for status, response in operation["responses"].items():
                    yield f"{route} gives {status}"
                    codes = response["description"].split("`")[1::2]
                    yield from (f"error {status} {code}" for code in codes)
        for route, response in real_replies(server):
            yield from _fields(f"reply {route} {response.status_code} ", response.json())
        for path in ("/alarms", "/streams/{id}/alarms", "/streams/{id}/samples"):
            with server.socket(path.format(id="pump")):
                yield f"route SOCKET {path}"
        for line in server.http.get("/metrics").text.splitlines():
            if line.startswith("# TYPE subspace_cusum") and "_created" not in line:
                yield f"metric {line.removeprefix('# TYPE ')}"
            elif line.startswith("subspace_cusum") and "{" in line and "_created" not in line:
                yield f"metric {line.rpartition(' ')[0]}"


def real_replies(server):
    """The route and response of requests that between them bring every kind of reply and event."""

    def ask(route, name="pump", event=None, **request):
        method, path = route.split()
        return route, server.http.request(method, path.format(id=name, event=event), **request)

    values = np.vstack([episodes(seed=1)[:400], episodes()])
    values[450, 0] = np.nan
    settings = {"channels": ["x", "y", "z"], "warmup": 400, "snr": 4, "sample_rate": 100}
    for _ in range(2):
        yield ask("PUT /streams/{id}", json=settings)
    yield ask("PUT /streams/{id}", "bare")
    yield ask("POST /streams/{id}", "noted", content="x,label\n1,0\n2,1\n")
    rows = np.where(np.isnan(values), None, values).tolist()
    yield (sent := ask("POST /streams/{id}", json={"samples": rows, "start_time": 1.7e9}))
    alarm = next(event["id"] for event in sent[1].json()["events"] if event["type"] == "alarm")
    yield ask("POST /streams/{id}", json={"samples": rows[:1], "offset": 10**6})
    yield ask("POST /streams/{id}", json=[1, 2])
    yield ask("GET /streams/{id}")
    yield ask("GET /streams/{id}", "absent")
    yield ask("GET /streams")
    yield ask("GET /streams/{id}/trace", params={"channels": True, "points": 5})
    yield ask("GET /alarms", params={"types": "all"})
    yield ask("GET /alarms", params={"acknowledged": False, "order": "worst"})
    yield ask("GET /alarms", params={"since": 10**6})
    yield ask("GET /streams/{id}/alarms", params={"types": "all"})
    yield ask("GET /alarms/{event}", event=alarm)
    yield ask("GET /alarms/{event}/samples", event=alarm)
    yield ask("PATCH /alarms/{event}", event=alarm, json={"verdict": "real", "note": "seen"})
    yield ask("GET /streams/{id}/samples", params={"to": 5})
    yield ask("GET /streams/{id}/position", params={"time": "2026-01-01"})
    yield ask("POST /streams/{id}/backtest")
    yield ask("POST /detect", json=rows, params={"settings": '{"warmup": 400}'})
    yield ask("POST /silences", json={"streams": ["bare"], "duration": "1h"})
    yield ask("GET /silences")
    yield ask("PATCH /streams/{id}", json={"arl": 1e7})
    yield ask("POST /streams/{id}", json=rows[800:860])
    yield ask("POST /streams/{id}/rearm")
    yield ask("POST /streams/{id}/relearn")
    server.create("fan", method="spectral", sample_rate=1000, warmup=5000)
    yield (sent := ask("POST /streams/{id}", "fan", json=hum_and_fault().tolist()))
    yield ask("GET /streams/{id}", "fan")
    yield ask("GET /alarms/{event}/spectrogram", event=sent[1].json()["events"][1]["id"])
    yield ask("GET /alarms/{event}/spectrogram", event=alarm)
    machine = Machine()
    server.create("gear", **machine.settings(4))
    for size in (0, 0, 0, 0, 3, 3):
        server.post("gear", machine.snapshot(size, 1200))
    yield ask("GET /alarms/{event}/envelope", event=server.events("gear", "alarm")[0]["id"])
    readings = "".join(f"gauge x=1,y=2 {1_700_000_000 + second}\n" for second in range(9))
    yield ask("POST /streams/{id}/readings", "bridge", content=readings)
    yield ask("GET /streams/{id}", "bridge")
    yield ask("POST /api/v2/write", params={"bucket": "bridge"}, content="no line protocol")
    yield ask("POST /write", params={"db": "bridge"}, content="no line protocol")
    yield ask("POST /query", data={"q": "CREATE DATABASE bridge"})
    yield from map(ask, ("GET /healthz", "GET /readyz", "GET /access", "GET /audit"))


def _fields(path, value):
    if isinstance(value, dict):
        for name, item in value.items():
            yield f"{path}.{name}"
            yield from _fields(f"{path}.{name}", item)
    elif isinstance(value, list):
        for item in value:
            is_event = isinstance(item, dict) and "type" in item
            yield from _fields(f"{path}[{item['type'] if is_event else ''}]", item)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        lines = {*python_surface(), *command_surface(), *server_surface(scratch)}
    lines |= set(RELEASED.read_text().splitlines() if RELEASED.exists() else ())
    RELEASED.write_text("".join(f"{line}\n" for line in sorted(lines)))
