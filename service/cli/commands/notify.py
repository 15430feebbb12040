"""`subspace-cusum notify`."""

from typing import TYPE_CHECKING, Any

from service.cli.failure import CommandError
from service.cli.output.terminal import say
from service.cli.server_flags import config_from, server_flags

if TYPE_CHECKING:
    from service.runtime.config import ServerConfig


@server_flags("config")
def notify(**flags: Any) -> None:
    """Send a test message to each [[notify]] and [[alertmanager]] of a configuration file.

    It needs no server.
    """
    import asyncio

    config = config_from(flags)
    if not (config.notify or config.alertmanager):
        raise CommandError("expected a --config file with [[notify]] or [[alertmanager]]")
    failed, count = asyncio.run(_send_tests(config))
    if failed:
        raise CommandError(f"{failed} of {count} test messages could not be sent")


async def _send_tests(config: "ServerConfig") -> tuple[int, int]:
    import asyncio

    from service.connectors.outlets.alertmanager import AlertmanagerSender
    from service.connectors.outlets.outlet import attempt

    dashboard = asyncio.get_running_loop().create_future()
    dashboard.set_result(config.link_address(config.port))
    senders: list[Any] = [
        (each, AlertmanagerSender(each, dashboard)) for each in config.alertmanager
    ]
    for each in config.notify:
        from service.connectors.outlets.notify import senders_for

        senders += [(each, sender) for sender in senders_for(each, dashboard).values()]
    failed = 0
    for table, sender in senders:
        failure = await attempt(sender.send_test, table.timeout)
        await sender.close()
        failed += failure is not None
        say(f"{table.name}: {f'failed: {failure}' if failure else 'sent'}")
    return failed, len(senders)
