"""`subspace-cusum demo`."""

import tempfile
from typing import Any

from service.cli.server_flags import config_from, server_flags


@server_flags("host", "port")
def demo(**flags: Any) -> None:
    """Run the service on a simulated array. Nothing is kept."""
    from service.server import run_server
    from service.simulated_array import run_simulated_array

    with tempfile.TemporaryDirectory(prefix="subspace-cusum-demo-") as directory:
        own = {"data_dir": directory, "log_level": "warning", "keep_samples": "1h"}
        run_server(config_from(flags | own), run_simulated_array)
