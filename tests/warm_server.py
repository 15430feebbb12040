"""What a test's server process runs. A fork server imports this once, so servers start warm."""

import os
import sys

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import detector_core
import service.runtime.server  # noqa: F401
from service.cli.main import main

detector_core.compile_kernels()


def run(arguments, environment, log_path):
    log = os.open(log_path, os.O_WRONLY | os.O_APPEND | os.O_CREAT)
    os.dup2(log, sys.stdout.fileno())
    os.dup2(log, sys.stderr.fileno())
    os.environ.update(environment)
    main(arguments)
