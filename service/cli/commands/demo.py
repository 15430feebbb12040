"""`subspace-cusum demo`."""

import tempfile
from pathlib import Path
from typing import Any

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
def demo(**flags: Any) -> None:
    """Run the service on a simulated array. Nothing is kept."""
    shared = config_from(flags).model_dump(include=_SHARED_OPTIONS)
    from service.runtime.server import run_server
    from service.runtime.simulated_array import run_simulated_array

    with tempfile.TemporaryDirectory(prefix="subspace-cusum-demo-") as directory:
        config = _GivenOptionsOnly(
            **shared, data_dir=Path(directory), log_level="warning", keep_samples=3600, sync=False
        )
        run_server(config, run_simulated_array)
