"""`subspace-cusum demo`."""

import tempfile
from pathlib import Path
from typing import Annotated, Any

import typer

from service.cli.server_flags import config_from, server_flags
from service.runtime.config import ServerConfig

# A real server's options may be in the environment. Only these carry over, so that simulated
# alarms reach neither its database nor its webhooks.
_SHARED_OPTIONS = {"host", "port", "token", "read_token", "allow_anonymous", "allowed_hosts"}


class _GivenOptionsOnly(ServerConfig):
    @classmethod
    def settings_customise_sources(cls, *_: Any, **sources: Any) -> Any:
        return (sources["init_settings"],)


@server_flags("host", "port")
def demo(
    fleet: Annotated[
        bool, typer.Option("--fleet", help="Five pumps, of which one goes bad, instead.")
    ] = False,
    **flags: Any,
) -> None:
    """Run the service on a simulated array. Nothing is kept."""
    shared = config_from(flags).model_dump(include=_SHARED_OPTIONS)
    from service.runtime.server import run_server
    from service.runtime.simulated_array import run_simulated_array
    from service.runtime.simulated_fleet import run_simulated_fleet

    with tempfile.TemporaryDirectory(prefix="subspace-cusum-demo-") as directory:
        config = _GivenOptionsOnly(
            **shared, data_dir=Path(directory), log_level="warning", keep_samples=3600, sync=False
        )
        run_server(config, run_simulated_fleet if fleet else run_simulated_array)
