"""A benchmark's server, with its data on a real disk."""

import tempfile
from contextlib import contextmanager

import psutil

from tests.servers import Server


@contextmanager
def disk_directory():
    """Under the current directory: the temporary one may be in memory, where a flush is free."""
    with tempfile.TemporaryDirectory(dir=".", prefix=".bench-") as directory:
        yield directory


@contextmanager
def durable_server(*flags):
    with disk_directory() as directory, Server(directory, *flags, launcher=()) as server:
        yield server


def resident_megabytes(server):
    return psutil.Process(server.pid).memory_info().rss / 1e6
