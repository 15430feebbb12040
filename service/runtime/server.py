"""Runs the routes on uvicorn until SIGTERM or Ctrl-C, and then drains."""

import asyncio
import logging
import signal
import socket
import ssl
import sys
from collections.abc import Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import uvicorn

from detector_core.numerics.compiled import offer_cache_folder, tell_of_compiling
from service.api.access import Access, is_loopback
from service.api.app import build_app
from service.api.backend import Backend
from service.api.sockets import socket_protocol
from service.runtime.assembly import run_backend
from service.runtime.config import ServerConfig
from service.runtime.http_protocol import DecliningProtocol
from service.runtime.logs import configure_logs
from service.streams.periodic import cancel

log = logging.getLogger(__name__)

# Runs beside the server, given its address.
Companion = Callable[[Backend, str], Coroutine[Any, Any, None]]
_DRAIN_SECONDS = 20
_READER_THREADS = 32


def run_server(config: ServerConfig, companion: Companion | None = None) -> None:
    configure_logs(config.log_format, config.log_level)
    offer_cache_folder(str(config.data_dir.absolute() / "kernels"))
    tell_of_compiling(log.info)
    _raise_open_file_limit()
    _check_certificate(config)
    loop_factory = uvicorn.Config("", log_config=None).get_loop_factory()
    with asyncio.Runner(loop_factory=loop_factory) as runner:
        runner.run(_serve(config, companion))


async def _serve(config: ServerConfig, companion: Companion | None) -> None:
    asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(_READER_THREADS))
    async with run_backend(config) as backend:
        with _listen(config) as listener:
            host, port = listener.getsockname()[:2]
            access = Access.for_server(config, config.data_dir, exposed=not is_loopback(host))
            server = uvicorn.Server(_uvicorn_config(backend, access))
            # uvicorn raises the signal again when it is done, and the streams must outlive that.
            for number in (signal.SIGINT, signal.SIGTERM):
                signal.signal(number, lambda *_: setattr(server, "should_exit", True))
            url = config.url_at(host, port)
            backend.note_address(config.link_address(port))
            kept_in = "PostgreSQL" if config.database else str(config.data_dir)
            log.info("listening", extra={"url": url, "store": kept_in})
            tasks = [asyncio.create_task(_announce_ready(backend))]
            if companion is not None:
                tasks.append(asyncio.create_task(companion(backend, url)))
            try:
                await server.serve([listener])
            finally:
                await cancel(tasks)
    log.info("stopped")


def _uvicorn_config(backend: Backend, access: Access) -> uvicorn.Config:
    config = backend.config
    return uvicorn.Config(
        build_app(backend, access),
        http=DecliningProtocol,
        lifespan="off",
        log_config=None,
        access_log=False,
        proxy_headers=False,
        server_header=False,
        ws=socket_protocol(config.client_timeout, backend.dropped_sockets.inc),
        ws_max_size=backend.intake.limits.max_bytes,
        # Compression costs memory for each socket, and samples hardly compress.
        ws_per_message_deflate=False,
        # A pong queues behind a fast sender's frames, so it can be late on a healthy socket.
        ws_ping_timeout=120,
        # Longer than the idle time of common proxies, so that they close first.
        timeout_keep_alive=75,
        timeout_graceful_shutdown=_DRAIN_SECONDS,
        ssl_certfile=config.tls_cert,
        ssl_keyfile=config.tls_key,
    )


async def _announce_ready(backend: Backend) -> None:
    if reason := await backend.why_not_ready():
        log.info("starting", extra={"waiting": reason})
    while await backend.why_not_ready():
        await asyncio.sleep(0.1)
    log.info("ready for samples")


def _listen(config: ServerConfig) -> socket.socket:
    family = socket.AF_INET6 if ":" in config.host else socket.AF_INET
    try:
        listener = socket.create_server((config.host, config.port), family=family, backlog=2048)
    except OSError as error:
        cause = (error.strerror or str(error)).partition(" (while")[0]
        raise ValueError(
            f"cannot listen on {config.host} port {config.port}: {cause}; check --host and --port"
        ) from error
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _check_certificate(config: ServerConfig) -> None:
    if config.tls_cert is None:
        return
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(config.tls_cert, config.tls_key)
    except OSError as error:
        raise ValueError(
            f"expected a PEM certificate in {config.tls_cert} and its private key in "
            f"{config.tls_key or config.tls_cert}: {error.strerror}"
        ) from error


def _raise_open_file_limit() -> None:
    """The usual soft limit of 1,024 is fewer sockets than one server is meant to hold."""
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        with suppress(ValueError, OSError):
            wanted = 65536 if hard == resource.RLIM_INFINITY else hard
            resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))
