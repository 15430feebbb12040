"""A server's events over a socket that is opened again whenever it drops."""

import asyncio
import json
import threading
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from urllib.parse import urlencode

from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import InvalidStatus, WebSocketException

from subspace_cusum.connection import Address, Connection, Outage, log, stream_path
from subspace_cusum.errors import RefusedError
from subspace_cusum.replies import Event

_CLOSE_SECONDS = 1.0


def follow(
    connection: Connection, stream: str | None, since: int, types: str
) -> Generator[Event, None, None]:
    """Each event after `since`, once and in order."""
    address = connection.address
    path = "" if stream is None else stream_path(stream)
    url = f"{address.url.replace('http', 'ws', 1)}{path}/alarms"
    outage, connections = Outage(address, connection.patience, connection.has_answered), 0
    while True:
        query = {"types": types.replace(" ", ""), "since": since}
        try:
            with _receiver(f"{url}?{urlencode(query)}", address) as receive:
                outage.end()
                connections += 1
                if connections == 1:
                    what = "all streams" if stream is None else repr(stream)
                    log.info("watching %s at %s, after event %s", what, address.url, since)
                while True:
                    text = receive()
                    frame = json.loads(text)
                    if "status" in frame:
                        raise RefusedError(frame["status"], text)
                    since = frame["id"]
                    yield frame
        except RefusedError as refusal:
            since = _cursor_after(refusal, since, outage, reconnected=connections > 1)
        except InvalidStatus as error:
            response = error.response
            refused = RefusedError(response.status_code, response.body or b"")
            outage.wait_after_refusal(refused, response.headers.get("retry-after"))
        except (OSError, EOFError, WebSocketException) as error:
            outage.wait_after_failure(error)


@contextmanager
def _receiver(url: str, address: Address) -> Iterator[Callable[[], str | bytes]]:
    """One thread does all the reading and writing.

    The library's blocking client does them in two, which now and then hangs a TLS 1.3 session.
    """
    loop, opened, over = asyncio.new_event_loop(), Future[ClientConnection](), asyncio.Event()

    async def hold_open() -> None:
        try:
            async with connect(
                url,
                additional_headers=address.headers,
                ssl=address.tls,
                proxy=None if address.is_loopback else True,
                max_size=None,
                close_timeout=_CLOSE_SECONDS,
            ) as socket:
                opened.set_result(socket)
                await over.wait()
        except Exception as error:
            opened.set_exception(error)

    def run() -> None:
        with asyncio.Runner(loop_factory=lambda: loop) as runner:
            runner.run(hold_open())

    thread = threading.Thread(target=run, name="watch", daemon=True)
    thread.start()
    try:
        socket = opened.result()
        yield lambda: asyncio.run_coroutine_threadsafe(socket.recv(), loop).result()
    finally:
        with suppress(RuntimeError):  # the loop has closed
            loop.call_soon_threadsafe(over.set)
        thread.join(_CLOSE_SECONDS)


def _cursor_after(refusal: RefusedError, since: int, outage: Outage, reconnected: bool) -> int:
    if refusal.code == "cursor_expired":
        oldest: int = refusal.problem["oldest_since"]
        log.warning(
            "warning: the events after %s up to %s have left the server's retention", since, oldest
        )
        return oldest
    if refusal.code == "cursor_ahead" and reconnected:
        newest: int = refusal.problem["last_id"]
        log.warning(
            "warning: the server's newest event is %s, not %s, so it was restored or wiped; going "
            "on from there, and since=0 replays what it holds",
            newest,
            since,
        )
        return newest
    outage.wait_after_refusal(refusal, None)
    return since
