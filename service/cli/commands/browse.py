"""`subspace-cusum browse`."""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from service.cli.failure import CommandError
from service.cli.output.terminal import note, say

_PASSWORD = "OPCUA_PASSWORD"
_FILES = {"server_cert_file": "server.der", "cert_file": "client.der", "key_file": "client-key.pem"}


def browse(
    url: Annotated[str, typer.Argument(metavar="URL", help="As opc.tcp://HOST:4840.")],
    under: Annotated[
        str | None, typer.Option(metavar="NODE", help="The node whose folders are the machines.")
    ] = None,
    security: Annotated[
        Literal["encrypt", "sign", "none"], typer.Option(help="What protects the session.")
    ] = "encrypt",
    certificates: Annotated[
        Path, typer.Option(metavar="FOLDER", help="Where certificates are kept, or to be made.")
    ] = Path("opcua-certificates"),
    username: Annotated[
        str | None, typer.Option(metavar="NAME", help=f"The password comes from {_PASSWORD}.")
    ] = None,
) -> None:
    """Look through an OPC UA server, and print a configuration to start from.

    It changes nothing on the server.
    """
    import asyncio

    from service.connectors.opcua.config import Endpoint, TagRule, require_library

    require_library()
    from service.connectors.opcua import draft
    from service.connectors.opcua.session import OpcUaError

    table: dict[str, Any] = {"url": url, "security": "none"}
    if username:
        table |= {"username": username, "password": {"env": _PASSWORD}}
    # Before any file is made.
    Endpoint(**table)
    if under:
        TagRule(under=under)
    try:
        if security != "none":
            files = {key: certificates.absolute() / name for key, name in _FILES.items()}
            for remark in asyncio.run(draft.exchange_certificates(url, security, files)):
                note(f"note: {remark}")
            table |= {"security": security, **files}
        under, found = asyncio.run(draft.draft(Endpoint(**table), under))
    except OpcUaError as error:
        raise CommandError(f"{url}: {error}") from None
    if not found.machines:
        raise CommandError("; ".join(found.faults) or f"there is no numeric variable under {under}")
    for fault in found.faults:
        note(f"note: {fault}")
    for line in draft.as_toml(table, under, found):
        say(line)
