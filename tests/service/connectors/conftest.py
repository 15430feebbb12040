from contextlib import ExitStack
from itertools import count

import pytest

from tests.service.connectors.peers import Broker, Receiver, write_certificates


@pytest.fixture
def certificates(tmp_path):
    return write_certificates(tmp_path / "certificates")


@pytest.fixture
def start_broker(tmp_path):
    with ExitStack() as stack:
        folders = (tmp_path / f"broker-{number}" for number in count())

        def start(*listener_options, **options):
            broker = Broker(next(folders), *listener_options, **options)
            stack.callback(broker.kill)
            return broker.start()

        yield start


@pytest.fixture
def broker(start_broker):
    return start_broker()


@pytest.fixture
def start_receiver():
    with ExitStack() as stack:

        def start(certificates=None):
            receiver = Receiver(certificates)
            stack.callback(receiver.close)
            return receiver

        yield start


@pytest.fixture
def receiver(start_receiver):
    return start_receiver()


@pytest.fixture
def config_file(tmp_path):
    return tmp_path / "cusum.toml"


@pytest.fixture
def serve(config_file, start_server):
    """Starts a server from the text of its configuration file."""

    def start(text, *flags, **options):
        config_file.write_text(text, "utf-8")
        return start_server("--config", config_file, *flags, **options)

    return start
