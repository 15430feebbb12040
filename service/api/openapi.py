"""The parts of the OpenAPI document that FastAPI cannot infer, since routes read raw bodies."""

from typing import Any, cast

from fastapi import FastAPI
from pydantic import BaseModel

from service.api.errors import MEDIA_TYPE
from service.api.schemas import Problem
from service.formats import ReadOptions
from service.problems import CATALOGUE
from service.store.event_fields import UNREVIEWED

_PUBLIC_PATHS = ("/healthz", "/readyz", "/access")
_VALUE = {"type": ["number", "null"]}
_ROW = {"type": "array", "items": _VALUE}
_NAMED_ROW = {"type": "object", "additionalProperties": _VALUE}
_SAMPLES = {
    "anyOf": [_ROW, _NAMED_ROW, {"type": "array", "items": {"anyOf": [_ROW, _NAMED_ROW]}}],
}
_TIME = {"type": ["string", "number"], "description": "ISO 8601, or seconds since 1970."}
_OFFSET = {"type": "integer", "minimum": 0}
_ENVELOPE = {
    "type": "object",
    "required": ["samples"],
    "properties": {
        "samples": _SAMPLES,
        "channels": {"type": "array", "items": {"type": "string"}},
        "offset": _OFFSET,
        "times": {"type": "array", "items": _TIME},
        "start_time": _TIME,
    },
}
_ALARM_EXAMPLE: dict[str, Any] = {
    "id": 4,
    "stream": "pump-3",
    "type": "alarm",
    "index": 5212,
    "time": "2026-03-02T08:00:52.120Z",
    "onset_index": 5140,
    "onset_time": "2026-03-02T08:00:51.400Z",
    "statistic": 55.9,
    "threshold": 54.8,
    "snr": 1.2,
    "cause": "subspace",
    "pattern": None,
    "frequency": None,
    "frequency_range": None,
    "order": None,
    "fault": None,
    "direction": [0.0, 0.8, 0.6],
    "channels": [
        {"name": "y", "share": 0.64, "measured": 8.4, "expected": 7.1, "change": "rise"},
        {"name": "z", "share": 0.36, "measured": 2.0, "expected": 2.0, "change": "noisier"},
        {"name": "x", "share": 0.0, "measured": 5.3, "expected": 5.3, "change": "other"},
    ],
    "explanation": "y is 8.4; 7.1 is expected. It has been high since Monday 2 Mar 08:00:51 UTC.",
    **UNREVIEWED,
}


def problems(*statuses: int) -> dict[int | str, dict[str, Any]]:
    """Responses for these statuses, each naming its codes."""
    content = {MEDIA_TYPE: {"schema": {"$ref": "#/components/schemas/Problem"}}}
    return {
        status: {
            "description": ", ".join(f"`{c}`" for c, (s, _) in CATALOGUE.items() if s == status),
            "content": content,
        }
        for status in statuses
    }


def _query(name: str, description: str | None, schema: dict[str, Any]) -> dict[str, Any]:
    return {"name": name, "in": "query", "description": description, "schema": schema}


def _examples(**values: Any) -> dict[str, Any]:
    return {name.replace("_", " "): {"value": value} for name, value in values.items()}


def json_request(model: type[BaseModel]) -> dict[str, Any]:
    whole = model.model_json_schema()
    parts = whole.pop("$defs", {})

    def inline(node: Any) -> Any:
        if isinstance(node, dict) and "$ref" in node:
            return inline(parts[node["$ref"].rpartition("/")[2]])
        if isinstance(node, dict):
            return {key: inline(value) for key, value in node.items()}
        return list(map(inline, node)) if isinstance(node, list) else node

    return {"requestBody": {"content": {"application/json": {"schema": inline(whole)}}}}


def _settings_request(**examples: Any) -> dict[str, Any]:
    schema = {"$ref": "#/components/schemas/Settings"}
    content = {"application/json": {"schema": schema, "examples": _examples(**examples)}}
    return {"requestBody": {"content": content}}


_READ_OPTIONS = [
    _query(name, field.description, {"type": "string"})
    for name, field in ReadOptions.model_fields.items()
]
_LINE_PROTOCOL = {
    "text/plain": {"schema": {"type": "string"}, "example": "pump x=0.3,y=-1.2 1772438400\n"}
}
LINE_PROTOCOL_REQUEST = {"requestBody": {"required": True, "content": _LINE_PROTOCOL}}
_READING = {
    "type": "object",
    "properties": {"channel": {"type": "string"}, "time": _TIME, "value": _VALUE},
}
READINGS_REQUEST = {
    "parameters": _READ_OPTIONS,
    "requestBody": {
        "required": True,
        "content": {
            "application/json": {
                "schema": {"anyOf": [_READING, {"type": "array", "items": _READING}]},
                "examples": _examples(
                    readings=[{"channel": "x", "time": "2026-03-02T08:00:00Z", "value": 0.3}],
                    some_channels={"time": "2026-03-02T08:00:00Z", "y": -1.2, "z": 0.8},
                ),
            },
            **_LINE_PROTOCOL,
        },
    },
}
SAMPLES_REQUEST = {
    "parameters": [
        _query("offset", "The stream position of the first sample; makes retries safe.", _OFFSET),
        _query("start_time", "The time of the first sample.", {"type": "string"}),
        *_READ_OPTIONS,
    ],
    "requestBody": {
        "required": True,
        "content": {
            "application/json": {
                "schema": {"anyOf": [_SAMPLES, _ENVELOPE]},
                "examples": _examples(
                    one_sample=[0.3, -1.2, 0.8],
                    a_batch_with_a_missing_value=[[0.3, -1.2, 0.8], [0.1, None, -0.4]],
                    by_channel_name={"x": 0.3, "y": -1.2, "z": 0.8},
                    safe_to_retry={
                        "samples": [[0.3, -1.2, 0.8]],
                        "offset": 0,
                        "times": ["2026-03-02T08:00:00Z"],
                    },
                ),
            },
            "text/csv": {
                "schema": {"type": "string"},
                "example": "time,x,y,z\n2026-03-02T08:00:00Z,0.3,-1.2,0.8\n",
            },
            "application/x-ndjson": {
                "schema": {"type": "string"},
                "example": "[0.3, -1.2, 0.8]\n[0.1, 0.5, -0.4]\n",
            },
            "application/x-npy": {"schema": {"type": "string", "format": "binary"}},
        },
    },
}
DETECT_REQUEST = {
    "parameters": [
        _query("settings", "The settings, as JSON.", {"type": "string"}),
        *_READ_OPTIONS,
    ],
    "requestBody": SAMPLES_REQUEST["requestBody"],
}
SETTINGS_REQUEST = _settings_request(
    real_sensors={"channels": ["x", "y", "z"], "sample_rate": 100, "false_alarm_every": "1d"},
    known_white_noise={"channels": 3, "noise_power": 1, "snr": 1, "arl": 1e4},
)
RETUNE_REQUEST = _settings_request(fewer_false_alarms={"arl": 1e8})


def train_request(model: type[BaseModel]) -> dict[str, Any]:
    text, files = {"type": "string"}, cast("Any", SAMPLES_REQUEST["requestBody"])
    content = files["content"] | json_request(model)["requestBody"]["content"]
    parameters = [
        _query("from", "For a file: a time, or the number of a row.", text),
        _query("to", "The same; the span ends before it.", text),
        _query("without", "For a file: a period to leave out, as FROM/TO; may be repeated.", text),
        _query("keep_real", "Also learn from alarms that were judged real.", {"type": "boolean"}),
    ]
    return {"parameters": [*parameters, *_READ_OPTIONS], "requestBody": {"content": content}}


def complete_document(app: FastAPI) -> None:
    """Add the problem schema, an example, and the token, which only the gate checks."""
    generate = app.openapi

    def document() -> dict[str, Any]:
        whole = generate()
        components = whole["components"]
        components["schemas"]["Problem"] = Problem.model_json_schema()
        components["schemas"]["Event"]["examples"] = [_ALARM_EXAMPLE]
        components["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
        for path, operations in whole["paths"].items():
            for operation in operations.values():
                operation["security"] = [{"token": []}, *([{}] if path in _PUBLIC_PATHS else [])]
        return whole

    app.openapi = document  # type: ignore[method-assign]
