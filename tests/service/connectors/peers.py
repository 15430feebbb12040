"""The other side of the connectors, on loopback: Mosquitto, its clients and a webhook receiver."""

import getpass
import json
import os
import shutil
import signal
import socket
import ssl
import subprocess
import threading
import time
from collections import deque
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple

import trustme
from paho.mqtt import client as paho

from tests.postgres import free_port
from tests.recordings import missing
from tests.servers import wait_until


def write_certificates(folder):
    """ca.pem, and server.pem and client.pem that it signed, each with its key."""
    folder.mkdir(exist_ok=True)
    authority = trustme.CA()
    authority.cert_pem.write_to_path(folder / "ca.pem")
    for name, subject in (("server", "127.0.0.1"), ("client", "client.invalid")):
        chain = authority.issue_cert(subject).private_key_and_cert_chain_pem
        chain.write_to_path(folder / f"{name}.pem")
    return folder


class Broker:
    """Mosquitto. `port` takes the given listener's options; `open_port` takes anyone."""

    def __init__(self, folder, *listener_options, queue=100_000, logs="all"):
        # Debian puts it in sbin, which an ordinary user's PATH lacks.
        self._program = shutil.which("mosquitto", path=f"{os.environ['PATH']}:/usr/sbin")
        if self._program is None:
            missing("the program mosquitto is not installed")
        folder.mkdir()
        self.port = self.open_port = free_port()
        while listener_options and self.open_port == self.port:
            self.open_port = free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.database = folder / "mosquitto.db"
        self._log, self._config = folder / "log", folder / "mosquitto.conf"
        lines = [
            f"user {getpass.getuser()}",
            "per_listener_settings true",
            "persistence true",
            f"persistence_location {folder}/",
            "set_tcp_nodelay true",
            f"log_type {logs}",
            f"max_queued_messages {queue}",
            f"listener {self.open_port} 127.0.0.1",
            "allow_anonymous true",
            *([f"listener {self.port} 127.0.0.1", *listener_options] if listener_options else []),
        ]
        self._config.write_text("\n".join(lines) + "\n")
        self._process = None

    def start(self):
        with self._log.open("w") as log:
            self._process = subprocess.Popen([self._program, "-c", self._config], stderr=log)
        wait_until(lambda: " running" in self.log() or self._process.poll(), "the broker")
        assert self._process.poll() is None, self.log()
        return self

    def stop(self, signal_number=signal.SIGTERM):
        if self._process is not None:
            self._process.send_signal(signal_number)
            self._process.wait()

    def kill(self):
        self.stop(signal.SIGKILL)

    def save(self):
        """Write the sessions to disk, as Mosquitto otherwise does every half hour."""
        self.database.unlink(missing_ok=True)
        self._process.send_signal(signal.SIGUSR1)
        wait_until(self.database.exists, "the broker's database")

    def log(self):
        return self._log.read_text()

    def publish(self, messages, **options):
        """Send (topic, payload) pairs, and wait until the broker has them."""
        with Client(self) as client:
            sent = [
                client.paho.publish(topic, _as_payload(payload), **{"qos": 1} | options)
                for topic, payload in messages
            ]
            wait_until(lambda: all(each.is_published() for each in sent), "the broker's receipt")


def _as_payload(payload):
    return payload if isinstance(payload, bytes) else json.dumps(payload)


class Client:
    """A client of the open port. With a topic, it gathers messages in a persistent session."""

    def __init__(self, broker, topic=None):
        self.messages = []
        name = "listener" if topic else ""
        self.paho = paho.Client(paho.CallbackAPIVersion.VERSION2, name, clean_session=not topic)
        self.paho.reconnect_delay_set(0.05, 0.05)
        self.paho.on_message = lambda client, data, message: self.messages.append(message)
        subscribed = threading.Event()
        self.paho.on_subscribe = lambda *_: subscribed.set()
        self.paho.connect("127.0.0.1", broker.open_port)
        self.paho.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.paho.loop_start()
        wait_until(self.paho.is_connected, "the client's connection")
        if topic:
            self.paho.subscribe(topic, qos=1)
            assert subscribed.wait(30)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.paho.disconnect()
        self.paho.loop_stop()
        # paho closes its last sockets only when it is collected, and the callbacks make a cycle.
        self.paho.on_message = self.paho.on_subscribe = None
        del self.paho

    def events(self):
        return [json.loads(message.payload) for message in self.messages]


class Received(NamedTuple):
    path: str
    headers: dict
    body: bytes
    time: float


class Receiver:
    """Answers with `script`, then with `answer`: a status, (status, headers) or a function."""

    def __init__(self, certificates=None):
        self.requests = []
        self.script = deque()
        self.answer = 204
        self.closing = threading.Event()
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
        self._server.receiver = self
        self._server.handle_error = lambda *_: None
        if certificates:
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(certificates / "server.pem")
            self._server.socket = context.wrap_socket(self._server.socket, server_side=True)
        self.url = f"http{'s' if certificates else ''}://127.0.0.1:{self._server.server_port}"
        threading.Thread(target=self._server.serve_forever, args=(0.02,), daemon=True).start()

    def close(self):
        self.closing.set()
        self._server.shutdown()
        self._server.server_close()

    def events(self):
        return [json.loads(request.body) for request in self.requests]

    def wait_for(self, count):
        wait_until(lambda: len(self.requests) >= count, f"{count} webhooks")
        return self.events()


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_POST(self):
        receiver = self.server.receiver
        body = self.rfile.read(length := int(self.headers.get("content-length", 0)))
        if len(body) < length:  # the sender was killed between its headers and its body
            self.close_connection = True
            return
        answer = receiver.script.popleft() if receiver.script else receiver.answer
        headers = {name.lower(): value for name, value in self.headers.items()}
        receiver.requests.append(Received(self.path, headers, body, time.monotonic()))
        if callable(answer):
            self.close_connection = True
            with suppress(OSError):
                answer(self)
            return
        status, extra = answer if isinstance(answer, tuple) else (answer, {})
        self.send_response(status)
        for name, value in {"content-length": "0", **extra}.items():
            self.send_header(name, value)
        self.end_headers()

    do_GET = do_POST  # noqa: N815

    def log_message(self, *_):
        pass
