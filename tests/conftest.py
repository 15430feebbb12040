import os
import signal

# Tests run side by side, and BLAS threads would only fight over the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from contextlib import ExitStack
from itertools import count

import pytest
from hypothesis import HealthCheck, settings

from tests.servers import Server

# A shell starts a background job with SIGINT ignored, and the tests' children would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=50,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """The longest test starts first, or one worker would be left running it alone."""
    items.sort(key=lambda item: item.path.name != "test_packaging.py")


@pytest.fixture
def start_server(tmp_path):
    """Starts real servers, each with its own data, and ends them after the test."""
    with ExitStack() as stack:
        directories = (tmp_path / f"server-{number}" for number in count())
        yield lambda *flags, **options: stack.enter_context(
            Server(next(directories), *flags, **options)
        )


@pytest.fixture
def server(start_server):
    return start_server()


def pytest_addoption(parser):
    parser.addoption("--firefox", action="store_true", help="test the dashboard in Firefox")
    parser.addoption("--seeds", type=int, default=1, help="for the tests that take `any_seed`")


def pytest_generate_tests(metafunc):
    if "any_seed" in metafunc.fixturenames:
        metafunc.parametrize("any_seed", range(metafunc.config.getoption("seeds")))
