"""A configuration to start from, drawn up from what a server holds."""

import json
from collections.abc import Iterator
from pathlib import Path

from asyncua import ua

from service.connectors.opcua.certificates import in_der, make_own, read_certificate, thumbprint
from service.connectors.opcua.config import Endpoint, TagRule
from service.connectors.opcua.session import Session, offered, session_with
from service.connectors.opcua.tags import Survey, children, survey

_CHANNELS_SHOWN = 40
_TIMEOUT = Endpoint.model_fields["timeout"].default


async def exchange_certificates(url: str, security: str, files: dict[str, Path]) -> list[str]:
    """Make those of the files that are not there yet, and say what a person must now check."""
    notes, (pinned, own, key) = [], files.values()
    shown = None if pinned.exists() else (await offered(url, security, _TIMEOUT))[1]
    own.parent.mkdir(parents=True, exist_ok=True)
    if not (own.exists() or key.exists()):
        make_own(own, key)
        notes.append(f"made {own}, {thumbprint(read_certificate(own))}; the server must trust it")
    if shown is not None:
        pinned.write_bytes(in_der(shown))
        notes.append(f"saved {pinned}; check that the server itself shows {thumbprint(shown)}")
    return notes


async def draft(config: Endpoint, under: str | None) -> tuple[str, Survey]:
    """The node whose folders are the machines, and what is under it."""
    async with session_with(config) as session:
        under = under or await _above_the_machines(session)
        return under, await survey(session, [TagRule(under=under)])


async def _above_the_machines(session: Session) -> str:
    """Down from the Objects folder, for as long as one folder holds all others."""
    above = node = session.node(f"i={ua.ObjectIds.ObjectsFolder}")
    for _ in range(16):
        own = [each for each in (await children(session, [node]))[0] if each.NodeId.NamespaceIndex]
        kinds = [each.NodeClass for each in own]
        if ua.NodeClass.Variable in kinds and kinds.count(ua.NodeClass.Object) < 2:
            node = above  # this is a machine already
        if kinds != [ua.NodeClass.Object]:
            break
        above, node = node, ua.NodeId(own[0].NodeId.Identifier, own[0].NodeId.NamespaceIndex)
    return str(node.to_string())


def as_toml(table: dict[str, object], under: str, found: Survey) -> Iterator[str]:
    yield "[[opcua]]"
    for key, value in table.items():
        text = f'{{ env = "{value["env"]}" }}' if isinstance(value, dict) else _quoted(str(value))
        yield f"{key} = {text}"
    yield from ("", "[[opcua.subscribe]]", f"under = {_quoted(under)}")
    yield "settings = { sample_rate = 1 }"
    yield '# stream = "NAME"  # if all this is one machine'
    yield '# exclude = ["*Count", "*.Setpoint"]'
    for stream, machine in found.machines.items():
        tags = list(machine.tags.values())
        yield from ("", f"# Stream {stream}")
        for tag in tags[:_CHANNELS_SHOWN]:
            facts = tag.unit, tag.has_history and "history", tag.is_switch and "only as context"
            yield "#   " + "  ".join(
                map(str, filter(None, (tag.channel, tag.node.to_string(), *facts)))
            )
        if len(tags) > _CHANNELS_SHOWN:
            yield f"#   and {len(tags) - _CHANNELS_SHOWN} more"


def _quoted(text: str) -> str:
    """With TOML's escapes for whatever a terminal would not show."""
    plain = json.dumps(text, ensure_ascii=False)
    return "".join(each if each.isprintable() else f"\\U{ord(each):08x}" for each in plain)
