"""What the front ends and actors of one cluster agree on, and which actor has which stream."""

import hashlib
import json
from importlib.metadata import version
from typing import Any

from service.cluster.options import ClusterOptions
from service.streams.templates import as_given, is_template

# The options that actors go by, and those of retention, which any front end may come to apply.
SHARED_OPTIONS = (
    "ray_actors",
    "sync",
    "keep_samples",
    "keep_samples_size",
    "keep_events",
    "keep_events_size",
    "keep_training_size",
    "alarm_margin",
    "idle_after",
    "silent_after",
    "max_channels",
    "max_window",
    "max_stream_memory",
    "max_loaded_memory",
    "max_streams",
    "max_waiting",
    "streams",
)


def terms_of(config: ClusterOptions) -> dict[str, Any]:
    options = config.model_dump(mode="json", include=set(SHARED_OPTIONS))
    templates = {name: as_given(each) for name, each in config.streams.items() if is_template(name)}
    return options | {"streams": templates, "version": version("subspace-cusum")}


def actor_names(terms: dict[str, Any]) -> list[str]:
    """Names differ with the terms, so that actors left over from other terms are never used."""
    digest = hashlib.sha256(json.dumps(terms, sort_keys=True).encode()).hexdigest()[:8]
    return [f"streams-{number}-{digest}" for number in range(terms["ray_actors"])]


def owner(stream: str, actors: int) -> int:
    """The number of the stream's actor: the same in every process, unlike `hash`."""
    digest = hashlib.blake2b(stream.encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little") % actors
