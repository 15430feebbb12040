"""Real server processes on loopback, for tests and benchmarks."""

import io
import json
import multiprocessing
import os
import shutil
import signal
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

import httpx
import numpy as np
from websockets.sync.client import connect

from service.store.sqlite import FILE_NAME
from tests.recordings import missing

_forking = multiprocessing.get_context("forkserver")
_forking.set_forkserver_preload(["pytest", "tests.servers", "tests.warm_server"])


def wait_until(condition, what="a condition", seconds=60):
    """The condition's first true value."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {seconds} s for {what}")
        time.sleep(0.01)
    return value


def npy(values):
    file = io.BytesIO()
    np.save(file, values)
    return file.getvalue()


def receive(socket, seconds=30):
    return json.loads(socket.recv(seconds))


def require_programs(*names):
    for name in names:
        if not shutil.which(name):
            missing(f"the program {name} is not installed")


def require_namespaces():
    require_programs("unshare", "nsenter", "ip", "curl")
    if subprocess.run(["unshare", "--map-root-user", "--net", "--mount", "true"]).returncode:
        missing("this user may not create namespaces")


class ServerExitedError(Exception):
    """The server ended before it was ready. The message is its output."""


class Server:
    """`subspace-cusum serve` with these flags. A restart keeps the port and the data.

    It is forked from a process that has loaded the kernels, unless `launcher` gives the words
    to put before a fresh interpreter: () for none.
    """

    def __init__(self, directory, *flags, env=None, token=None, launcher=None, verify=False):
        self.data_dir = Path(directory) / "data"
        self.log_path = Path(directory) / "server.log"
        self.log_path.parent.mkdir(parents=True, exist_ok=True)
        self.flags = [str(flag) for flag in flags]
        self.env = env or {}
        self.headers = {"Authorization": f"Bearer {token}"} if token else {}
        self.port = 0
        self.http = httpx.Client(headers=self.headers, timeout=60, verify=verify, trust_env=False)
        self._launcher = launcher
        self._process = None

    def __enter__(self):
        try:
            return self.start()
        except BaseException:
            self.close()
            raise

    def __exit__(self, *_):
        self.close()

    @property
    def pid(self):
        return self._process.pid

    def start(self, *, ready=True):
        self.log_path.touch()
        known = len(self.logged("listening"))
        arguments = ["serve", "--port", str(self.port), "--data-dir", str(self.data_dir)]
        self._process = self._launch([*arguments, *self.flags])
        self.url = self._wait(lambda: self.logged("listening")[known:], "the port")[0]["url"]
        self.http.base_url = self.url
        self.port = httpx.URL(self.url).port
        if ready:
            self._wait(lambda: self.http.get("/readyz").status_code == 200, "readiness")
        return self

    def stop(self, signal_number=signal.SIGTERM):
        """Signal the process, wait for its end, and give its exit code."""
        if self._exit_code() is None:
            os.kill(self.pid, signal_number)
        wait_until(lambda: self._exit_code() is not None, "the server's exit")
        return self._exit_code()

    def kill(self):
        return self.stop(signal.SIGKILL)

    def close(self):
        if self._process is not None:
            self.kill()
        self.http.close()

    def socket(self, path, **options):
        options.setdefault("additional_headers", self.headers)
        return connect(
            self.url.replace("http", "ws", 1) + path, proxy=None, max_size=None, **options
        )

    def post(self, stream, values, **query):
        """Send an array, which must be accepted."""
        response = self.http.post(f"/streams/{stream}", content=npy(values), params=query)
        assert response.status_code == 200, response.text
        return response.json()

    def create(self, stream, **settings):
        response = self.http.put(f"/streams/{stream}", json=settings)
        assert response.status_code == 201, response.text
        return response.json()

    def events(self, stream=None, types="all"):
        """The whole history."""
        path = f"/streams/{stream}/alarms" if stream else "/alarms"
        events, since = [], 0
        while since is not None:
            response = self.http.get(path, params={"since": since, "types": types, "limit": 1000})
            page = response.raise_for_status().json()
            events, since = events + page["events"], page["next"]
        return events

    def metric(self, name):
        """The value of a series, such as 'streams{state="alarm"}'; 0 if there is none."""
        for line in self.http.get("/metrics").text.splitlines():
            if line.startswith(f"subspace_cusum_{name} "):
                return float(line.rpartition(" ")[2])
        return 0

    def edit_database(self, sql, *parameters):
        with closing(sqlite3.connect(self.data_dir / FILE_NAME)) as connection, connection:
            assert connection.execute(sql, parameters).rowcount

    def output(self):
        return self.log_path.read_text()

    def logged(self, message):
        whole_lines = self.output().split("\n")[:-1]
        records = [json.loads(line) for line in whole_lines if line.startswith("{")]
        return [record for record in records if record["message"] == message]

    def _launch(self, arguments):
        if self._launcher is None:
            process = _forking.Process(target=_run, args=(arguments, self.env, self.log_path))
            process.start()
            return process
        with self.log_path.open("a") as log:
            command = [*self._launcher, sys.executable, "-m", "service", *arguments]
            return subprocess.Popen(command, env=os.environ | self.env, stdout=log, stderr=log)

    def _exit_code(self):
        return self._process.exitcode if self._launcher is None else self._process.poll()

    def _wait(self, condition, what):
        def alive_and_true():
            if self._exit_code() is not None:
                raise ServerExitedError(self.output())
            return condition()

        return wait_until(alive_and_true, what, seconds=280)


def _run(*arguments):
    from tests.warm_server import run

    run(*arguments)
