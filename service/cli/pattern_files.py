"""Files of remembered patterns. One is also a body that `PATCH /streams/{id}` takes as it is."""

import json
import os
from pathlib import Path
from typing import Any

from detector_core.settings import Settings
from service.cli.failure import CommandError, explain
from service.text_files import read_text


def load_patterns(path: Path) -> dict[str, Any]:
    """The patterns by name. The file may also hold those alone, as `settings.patterns` does."""
    try:
        content = json.loads(read_text(path))
    except (ValueError, RecursionError) as error:
        raise CommandError(f"{path}: expected patterns as JSON, from `remember`; {error}") from None
    if not isinstance(content, dict):
        raise CommandError(f"{path}: expected a JSON object of patterns, from `remember`")
    inner = content.get("patterns")
    if isinstance(inner, dict) and not isinstance(inner.get("weights"), list):
        content = inner
    try:
        return dict(Settings(patterns=content).patterns or {})
    except ValueError as error:
        raise CommandError(f"{path}: {explain(error).removeprefix('--patterns: ')}") from None


def as_text(patterns: dict[str, Any]) -> str:
    """A line for each pattern."""
    lines = (f"{json.dumps(name)}: {json.dumps(one)}" for name, one in patterns.items())
    return '{"patterns": {\n' + ",\n".join(lines) + "\n}}"


def save_patterns(path: Path, patterns: dict[str, Any]) -> None:
    """Replace the file whole, so that a failure leaves its patterns as they were."""
    path = path.resolve()
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        draft.write_text(as_text(patterns) + "\n")
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
