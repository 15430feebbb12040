"""A real Ray cluster on one machine, for tests and benchmarks."""

import os
import secrets
import shutil
import socket
import tempfile
from contextlib import suppress
from pathlib import Path

import psutil

_QUIET = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
# One for the process, since Ray reads it once. Given one, Ray keeps none in the home directory.
_TOKEN = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": secrets.token_hex(32)}
# Ray leaves the log files of the processes that it starts for the collector to close.
RAY_WARNINGS = ("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")


def why_not_isolated():
    # Some kernels put idle tunnel devices into every new namespace.
    others = [
        name
        for _, name in socket.if_nameindex()
        if name != "lo" and psutil.net_if_stats()[name].isup
    ]
    if others or any(os.environ.get(name) != value for name, value in _QUIET.items()):
        return "Ray may only run where loopback is the only network: use tests/cluster/isolated"
    return None


class RayNodes:
    """A head that takes no actors and has the front ends, and worker nodes.

    `settings` are Ray's own, such as health_check_period_ms.
    """

    def __init__(self, workers=2, **settings):
        if reason := why_not_isolated():
            raise RuntimeError(reason)
        self._worker_count = workers
        self._settings = settings

    def __enter__(self):
        # Short, since Ray keeps its sockets there.
        self._directory = tempfile.mkdtemp(prefix="ray-")
        self.env = _TOKEN | {"RAY_TMPDIR": self._directory}
        os.environ.update(self.env)
        from ray.cluster_utils import Cluster

        self._cluster = Cluster(shutdown_at_exit=False)
        self.workers = []
        try:
            self.head = self._cluster.add_node(
                num_cpus=0, include_dashboard=False, _system_config=self._settings
            )
            self.address = self._cluster.address
            for _ in range(self._worker_count):
                self.add_worker()
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, *_):
        self.close()

    def close(self):
        for node in reversed(self._cluster.list_all_nodes()):
            self.kill(node)
        self._cluster.shutdown()
        shutil.rmtree(self._directory, ignore_errors=True)

    def add_worker(self):
        self.workers.append(self._cluster.add_node(num_cpus=1))

    def kill(self, node):
        """Every process of the node at once, as when its machine fails."""
        for process in self.processes(node):
            with suppress(psutil.NoSuchProcess):
                process.kill()
        self._cluster.remove_node(node, allow_graceful=False)
        if node in self.workers:
            self.workers.remove(node)

    def logs_holding(self, text):
        logs = [
            path for path in Path(self._directory).glob("ray/session_2*/logs/*") if path.is_file()
        ]
        assert logs
        return [path.name for path in logs if text.encode() in path.read_bytes()]

    def processes(self, *nodes):
        """Of these nodes, or of all."""
        found = []
        for node in nodes or self._cluster.list_all_nodes():
            for _, started in node.live_processes():
                root = psutil.Process(started.pid)
                found += [root, *root.children(recursive=True)]
        return found

    def actors(self, *nodes):
        found = []
        for process in self.processes(*nodes):
            with suppress(psutil.NoSuchProcess):
                if " ".join(process.cmdline()).startswith("ray::StreamActor"):
                    found.append(process)
        return found
