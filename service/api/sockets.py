"""What the sample and alarm sockets share."""

import asyncio
from collections.abc import Callable, Coroutine
from typing import Any

from starlette.websockets import WebSocket, WebSocketDisconnect
from uvicorn.protocols.websockets.websockets_sansio_impl import WebSocketsSansIOProtocol

from service.api.access import SUBPROTOCOL
from service.streams.periodic import cancel


def socket_protocol(patience: float, on_drop: Callable[[], None]) -> type[asyncio.Protocol]:
    """uvicorn's protocol, but a peer that reads nothing for `patience` seconds is cut off.

    Closing would not do: it waits for the unread bytes to be sent, which is for ever.
    """

    class ImpatientProtocol(WebSocketsSansIOProtocol):
        _deadline: asyncio.TimerHandle | None = None

        def pause_writing(self) -> None:
            super().pause_writing()
            self._deadline = self.loop.call_later(patience, self._drop)

        def resume_writing(self) -> None:
            super().resume_writing()
            self._forgive()

        def connection_lost(self, exc: Exception | None) -> None:
            super().connection_lost(exc)
            self._forgive()

        def shutdown(self) -> None:
            stalled = not self.writable.is_set()
            super().shutdown()
            if stalled:
                self.transport.abort()

        def _drop(self) -> None:
            on_drop()
            self.transport.abort()

        def _forgive(self) -> None:
            if self._deadline is not None:
                self._deadline.cancel()

    return ImpatientProtocol


async def accept(socket: WebSocket, headers: list[tuple[bytes, bytes]] | None = None) -> None:
    offered = SUBPROTOCOL in socket.scope["subprotocols"]
    await socket.accept(SUBPROTOCOL if offered else None, headers)


async def send_text(socket: WebSocket, text: str) -> None:
    try:
        await socket.send_text(text)
    except RuntimeError as error:  # how uvicorn says that it has closed the socket itself
        raise WebSocketDisconnect from error


async def until_either_ends(*sides: Coroutine[Any, Any, None]) -> None:
    """Run a socket's receiving and sending sides. Without the first, a disconnect goes unseen."""
    tasks = [asyncio.create_task(side) for side in sides]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        done.pop().result()
    except WebSocketDisconnect:
        pass
    finally:
        await cancel(tasks)
