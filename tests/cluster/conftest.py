import pytest

from tests.cluster.ray_nodes import RayNodes, why_not_isolated
from tests.postgres import Postgres
from tests.recordings import missing


@pytest.fixture(scope="session", autouse=True)
def isolation():
    if reason := why_not_isolated():
        missing(reason)


@pytest.fixture(scope="session")
def postgres():
    with Postgres() as running:
        yield running


@pytest.fixture(scope="module")
def nodes():
    # Ray's own settings take about 15 s to miss a node, and 60 s to give up on its head.
    quicker = {"health_check_period_ms": 500, "gcs_rpc_server_reconnect_timeout_s": 10}
    with RayNodes(**quicker) as running:
        yield running


@pytest.fixture
def start_front_end(start_server, postgres, nodes):
    """Starts front ends on the test's one database."""
    env = nodes.env | {"SUBSPACE_CUSUM_DATABASE": postgres.new_schema()}

    def start(*flags, actors=2):
        return start_server("--ray", nodes.address, "--ray-actors", actors, *flags, env=env)

    return start
