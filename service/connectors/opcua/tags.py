"""Which of a server's variables feed which streams."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

from asyncua import ua

from detector_core import Settings
from service.connectors.opcua.config import FOLDER, TagRule
from service.connectors.opcua.session import Session, in_groups, plain
from service.streams.names import NamePatterns

_MOST_NODES = 200_000
# The ids of the built-in types: from SByte to Double, Number, Integer, UInteger and Duration.
_NUMBERS = {*range(2, 12), 26, 27, 28, 290}
_SWITCHES = {1, 12}  # Boolean and String
_HISTORY_READ = 4  # a bit of AccessLevel


@dataclass
class Tag:
    node: Any
    channel: str
    unit: str | None = None
    is_switch: bool = False
    has_history: bool = False


@dataclass
class Machine:
    """The tags of one stream, by channel."""

    settings: Settings | None
    tags: dict[str, Tag] = field(default_factory=dict)


@dataclass
class Survey:
    machines: dict[str, Machine] = field(default_factory=dict)
    # What is left out, and why.
    faults: list[str] = field(default_factory=list)


async def survey(
    session: Session, rules: Sequence[TagRule], written: Collection[Any] = ()
) -> Survey:
    """The `written` nodes show a stream's state, and must not come back as its readings."""
    found = Survey()
    for rule in rules:
        unwanted = NamePatterns(rule.exclude)
        placed = [
            (stream, tag)
            for stream, tag in await (_under if rule.under else _listed)(
                session, rule, found.faults
            )
            if tag.node not in written
            and not (tag.channel in unwanted or f"{stream}.{tag.channel}" in unwanted)
        ]
        usable = await _describe(session, [tag for _, tag in placed])
        for (stream, tag), is_usable in zip(placed, usable, strict=True):
            if is_usable:
                tag.is_switch &= not rule.nodes
                tags = found.machines.setdefault(stream, Machine(rule.settings)).tags
                if (first := tags.setdefault(tag.channel, tag)).node != tag.node:
                    ids = f"{first.node.to_string()} and {tag.node.to_string()}"
                    found.faults.append(f"{ids} are both called {tag.channel}; list them by name")
            elif rule.nodes:
                found.faults.append(f"{tag.node.to_string()} holds no single number or switch")
        if placed and not any(usable) and rule.under:
            found.faults.append(f"there is no numeric variable under {rule.under}")
    found.machines = {
        stream: machine
        for stream, machine in found.machines.items()
        if not all(tag.is_switch for tag in machine.tags.values())
    }
    return found


async def _names(session: Session, given: list[str], faults: list[str]) -> list[tuple[Any, str]]:
    """Each node, and its name; or "" if the server does not have it."""
    nodes, named = [session.node(text) for text in given], list[tuple[Any, str]]()
    names = await session.read(nodes, ua.AttributeIds.BrowseName)
    for text, node, data in zip(given, nodes, names, strict=True):
        if not (name := plain(data)):
            faults.append(f"the server has no node {text}: {data.StatusCode.name}")
        named.append((node, name.Name if name else ""))
    return named


async def _listed(session: Session, rule: TagRule, faults: list[str]) -> list[tuple[str, Tag]]:
    named = await _names(session, [text for text, _ in rule.nodes], faults)
    return [
        (rule.stream, Tag(node, channel or name))
        for (node, name), (_, channel) in zip(named, rule.nodes, strict=True)
        if name
    ]


async def _under(session: Session, rule: TagRule, faults: list[str]) -> list[tuple[str, Tag]]:
    """The folders right under the node are the machines. Its own variables go by its name."""
    ((root, root_name),) = await _names(session, [rule.under or ""], faults)
    placed = []
    for node, path in await variables_under(session, root, faults) if root_name else ():
        folder = root_name
        if FOLDER in rule.stream and len(path) > 1:
            folder, *path = path
        stream = rule.stream.replace(FOLDER, folder.replace("/", "."))
        placed.append((stream, Tag(node, ".".join(path))))
    if root_name and not placed:
        faults.append(f"there is no variable under {rule.under}")
    return placed


async def variables_under(
    session: Session, root: Any, faults: list[str]
) -> list[tuple[Any, list[str]]]:
    """Each with the names that lead to it, by the shortest way. The server's own are left out."""
    level, seen, variables = [(root, list[str]())], {root}, list[tuple[Any, list[str]]]()
    while level:
        below = await children(session, [node for node, _ in level])
        paths, level = [path for _, path in level], []
        for path, references in zip(paths, below, strict=True):
            for child in references:
                node = ua.NodeId(child.NodeId.Identifier, child.NodeId.NamespaceIndex)
                is_property = child.ReferenceTypeId.Identifier == ua.ObjectIds.HasProperty
                if node.NamespaceIndex and node not in seen and not is_property:
                    seen.add(node)
                    level.append((node, [*path, child.BrowseName.Name or ""]))
                    variables += level[-1:] * (child.NodeClass == ua.NodeClass.Variable)
        if len(seen) > _MOST_NODES:
            faults.append(f"{root.to_string()} has over {_MOST_NODES} nodes; choose a lower one")
            return []
    return variables


async def children(session: Session, nodes: Sequence[Any]) -> list[list[Any]]:
    found = []
    for some in in_groups(nodes):
        asked = ua.BrowseParameters()
        asked.NodesToBrowse = [_browsing(node) for node in some]
        for node, result in zip(some, await session.services.browse(asked), strict=True):
            found.append([node, result])
        # A server holds few places to go on from, so those that it had no room for are asked again.
        for entry in sorted(found[-len(some) :], key=lambda each: not each[1].ContinuationPoint):
            node, result = entry
            if result.StatusCode.value == ua.StatusCodes.BadNoContinuationPoints:
                asked.NodesToBrowse = [_browsing(node)]
                (result,) = await session.services.browse(asked)
            entry[1] = list(result.References or ())
            while result.ContinuationPoint:
                rest = ua.BrowseNextParameters(False, [result.ContinuationPoint])
                (result,) = await session.services.browse_next(rest)
                entry[1] += result.References or ()
    return [references for _, references in found]


def _browsing(node: Any) -> Any:
    asked: Any = ua.BrowseDescription(NodeId=node, IncludeSubtypes=True)
    asked.BrowseDirection, asked.ResultMask = ua.BrowseDirection.Forward, ua.BrowseResultMask.All
    asked.ReferenceTypeId = ua.NodeId(ua.Int32(ua.ObjectIds.HierarchicalReferences))
    asked.NodeClassMask = ua.NodeClass.Object | ua.NodeClass.Variable
    return asked


async def _describe(session: Session, tags: list[Tag]) -> list[bool]:
    """Fills in each tag, and says whether it holds a single number, boolean or word."""
    nodes, usable = [tag.node for tag in tags], []
    attributes = (
        ua.AttributeIds[name] for name in ("DataType", "ValueRank", "AccessLevel", "Value")
    )
    columns = [list(map(plain, await session.read(nodes, each))) for each in attributes]
    for tag, kind, rank, access, value in zip(tags, *columns, strict=True):
        built_in = kind.Identifier if kind and not kind.NamespaceIndex else None
        # Of other types, the whole numbers are mostly enumerations: states, and no amounts.
        is_number = built_in in _NUMBERS or isinstance(value, float)
        is_switch = built_in in _SWITCHES or isinstance(value, int | str)
        tag.is_switch, tag.has_history = not is_number, bool((access or 0) & _HISTORY_READ)
        usable.append((is_number or is_switch) and (rank or 0) <= 0 and not isinstance(value, list))
    with_units = [
        (tag, child.NodeId)
        for tag, references in zip(tags, await children(session, nodes), strict=True)
        for child in references
        if child.BrowseName.Name == "EngineeringUnits"
    ]
    units = await session.read([node for _, node in with_units])
    for (tag, _), unit in zip(with_units, map(plain, units), strict=True):
        text = unit.DisplayName.Text if isinstance(unit, ua.EUInformation) else unit
        tag.unit = text[:64] if isinstance(text, str) else None
    return usable
