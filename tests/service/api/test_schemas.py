"""The OpenAPI document declares every field of real replies, with its type."""

import json
from dataclasses import fields
from itertools import chain
from typing import get_args

import jsonschema
import numpy as np

import detector_core
from subspace_cusum import replies
from tests.postgres import free_port
from tests.signals import episodes
from tests.surface import real_replies


def closed(schema):
    """With no room for fields that it does not name."""
    if isinstance(schema, list):
        return [closed(item) for item in schema]
    if not isinstance(schema, dict):
        return schema
    named_only = {"additionalProperties": False} if "properties" in schema else {}
    return named_only | {key: closed(value) for key, value in schema.items()}


def of_baselines(server):
    rows = np.random.default_rng(0).standard_normal((300, 2)).tolist()
    for _ in range(2):
        yield "POST /streams/{id}/train", server.http.post("/streams/t/train", json=rows)
    yield "GET /streams/{id}/baselines", server.http.get("/streams/t/baselines")
    activated = server.http.post("/streams/t/baselines/1/activate")
    yield "POST /streams/{id}/baselines/{number}/activate", activated


def test_real_replies_have_only_declared_fields(start_server):
    broker = {"url": f"mqtt://127.0.0.1:{free_port()}", "subscribe": {"topic": "plant"}}
    server = start_server(env={"SUBSPACE_CUSUM_MQTT": json.dumps(broker)})
    document = closed(server.http.get("/openapi.json").json())
    unasked = {
        f"{verb.upper()} {path}" for path, verbs in document["paths"].items() for verb in verbs
    }
    connectors = [("GET /connectors", server.http.get("/connectors"))]
    for route, response in chain(real_replies(server), of_baselines(server), connectors):
        verb, path = route.split()
        declared = document["paths"][path][verb.lower()]["responses"][str(response.status_code)]
        schema = declared["content"][response.headers["content-type"]]["schema"]
        jsonschema.validate(response.json(), schema | {"components": document["components"]})
        unasked.discard(route)
    assert unasked == {
        "DELETE /streams/{id}",
        "DELETE /silences/{id}",
        "GET /metrics",
        "GET /ping",
        "GET /report",
    }
    assert {event["type"] for event in server.events()} == {"alarm", "clear", "ready", "warning"}


def test_events_of_each_type_and_the_example_fit_the_published_schema(server):
    components = closed(server.http.get("/openapi.json").json()["components"])
    schema = {"$ref": "#/components/schemas/Event", "components": components}
    values = np.vstack([episodes(seed=1)[:400], episodes()])
    values[450, 0] = np.nan
    values[-60:-50] *= 1e300  # JSON would give an infinite figure as null
    server.create("pump", warmup=400, snr=4, labels={"site": "north"})
    server.post("pump", values)
    events = server.events()
    assert {event["type"] for event in events} == set(get_args(replies.EventType))
    for event in (*events, *components["schemas"]["Event"]["examples"]):
        jsonschema.validate(event, schema)


def test_replies_declare_the_detector_s_fields_and_no_others():
    def names(*records):
        return {field.name for record in records for field in fields(record)}

    added = {"type", "stream", "explanation"}
    assert set(replies.Finding.__annotations__) == names(*get_args(detector_core.Event)) | added
    assert set(replies.ChannelShare.__annotations__) == names(detector_core.ChannelOnset)
