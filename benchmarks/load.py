"""A lean HTTP load generator. A full client costs more than the server that it measures."""

import asyncio
import re
import time
from collections.abc import Callable
from itertools import cycle

_LENGTH = re.compile(rb"content-length: (\d+)")


def post_request(path: str, body: bytes, content_type: str = "application/json") -> bytes:
    head = f"POST {path} HTTP/1.1\r\nHost: localhost\r\nContent-Type: {content_type}\r\n"
    return f"{head}Content-Length: {len(body)}\r\n\r\n".encode() + body


class Connection(asyncio.Protocol):
    """Calls `on_reply` with the connection and the status of each response."""

    def __init__(self, on_reply: Callable[["Connection", int], None]) -> None:
        self.on_reply = on_reply
        self._buffer = b""

    @classmethod
    async def open(cls, port: int, on_reply: Callable[["Connection", int], None]) -> "Connection":
        loop = asyncio.get_running_loop()
        return (await loop.create_connection(lambda: cls(on_reply), "127.0.0.1", port))[1]

    def connection_made(self, transport) -> None:
        self.transport = transport

    def data_received(self, data: bytes) -> None:
        self._buffer += data
        while (head := self._buffer.find(b"\r\n\r\n")) >= 0:
            end = head + 4 + int(_LENGTH.search(self._buffer)[1])
            if len(self._buffer) < end:
                return
            status, self._buffer = int(self._buffer[9:12]), self._buffer[end:]
            self.on_reply(self, status)


async def replies_per_second(port: int, requests: list[list[bytes]], seconds: float) -> float:
    """One connection for each list, which sends its requests in turn, one at a time."""
    statuses: list[int] = []
    turns = {}

    def send_next(connection: Connection, status: int) -> None:
        statuses.append(status)
        connection.transport.write(next(turns[connection]))

    for own in requests:
        connection = await Connection.open(port, send_next)
        turns[connection] = cycle(own)
    for connection, turn in turns.items():
        connection.transport.write(next(turn))
    await asyncio.sleep(seconds / 4)
    before, started = len(statuses), time.perf_counter()
    await asyncio.sleep(seconds)
    rate = (len(statuses) - before) / (time.perf_counter() - started)
    for connection in turns:
        connection.transport.abort()
    if set(statuses) != {200}:
        raise RuntimeError(f"expected only status 200, got {set(statuses)}")
    return rate
