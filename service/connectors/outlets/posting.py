"""Posts JSON to one receiver, and says why it failed without giving away a secret."""

import asyncio
import re
from base64 import b64encode
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from urllib.parse import unquote

import httpx

from service.connectors.outlets.config import HttpPeer
from service.connectors.outlets.outlet import DeliveryError, RefusedError
from service.wording import on_one_line

# A reply's body is read for its reason, and so that its connection can be used again.
_REPLY_BYTES = 2**16
_REPLY_SECONDS = 0.25
_LONGEST_RETRY_AFTER = 3600.0
_QUOTED = 200
_WORD = re.compile(r"[^\W_]{4,}")


class Poster:
    # Other statuses, such as 401 and 404, blame the set-up, and events wait until it is mended.
    failures: Mapping[int, type[DeliveryError]] = dict.fromkeys((400, 413, 422), RefusedError)

    def __init__(self, config: HttpPeer) -> None:
        self.address = config.address
        self._peer = config
        self._client: httpx.AsyncClient | None = None

    async def post(self, url: str, body: bytes, headers: dict[str, str]) -> None:
        try:
            self._client = self._client or await asyncio.to_thread(self._new_client)
            async with self._client.stream("POST", url, content=body, headers=headers) as response:
                reply = await _skim(response)
        except (httpx.HTTPError, httpx.InvalidURL, OSError, ValueError) as error:
            # The next attempt reads the certificates again, in case they have been renewed.
            await self.close()
            raise DeliveryError(_cause(error)) from None
        self._client.cookies.clear()
        if not response.is_success:
            status = response.status_code
            reason = "redirects are not followed" if response.is_redirect else self._quoted(reply)
            failure = self.failures.get(status, DeliveryError)
            cause = f"status {status}; {reason}" if reason else f"status {status}"
            raise failure(cause, _retry_after(response))

    def _quoted(self, reply: bytes) -> str:
        """The start of a reply, which may repeat any part of the request."""
        peer, text = self._peer, reply.decode(errors="replace")
        address = peer.url.get_secret_value().replace(peer.parts.hostname or "", "", 1)
        login = f"{unquote(peer.parts.username or '')}:{unquote(peer.parts.password or '')}"
        private = [address, unquote(address), b64encode(login.encode()).decode()]
        private += [value.get_secret_value() for value in peer.headers.values()]
        for word in sorted(set(_WORD.findall(" ".join(private))), key=len, reverse=True):
            text = text.replace(word, "***")
        return " ".join(on_one_line(text).split())[:_QUOTED]

    async def close(self) -> None:
        client, self._client = self._client, None
        if client is not None:
            await client.aclose()

    def _new_client(self) -> httpx.AsyncClient:
        config = self._peer
        headers = httpx.Headers(
            {
                "content-type": "application/json",
                "user-agent": "subspace-cusum",
                "accept-encoding": "identity",
            }
        )
        headers.update({name: value.get_secret_value() for name, value in config.headers.items()})
        return httpx.AsyncClient(
            headers=headers,
            verify=config.tls(),
            proxy=config.proxy.get_secret_value() if config.proxy else None,
            trust_env=False,
            follow_redirects=False,
            # The outlet bounds the whole attempt, which these timeouts of single reads would not.
            timeout=None,
        )


async def _skim(response: httpx.Response) -> bytes:
    reply = b""
    with suppress(httpx.HTTPError, TimeoutError):
        async with asyncio.timeout(_REPLY_SECONDS):
            async for piece in response.aiter_raw():
                if len(reply := reply + piece) > _REPLY_BYTES:
                    break
    return reply


def _retry_after(response: httpx.Response) -> float:
    text, seconds = response.headers.get("retry-after", ""), 0.0
    if text.isascii() and text.isdigit():
        seconds = float(text)
    else:
        with suppress(ValueError, OverflowError):
            moment = parsedate_to_datetime(text)
            wait = moment.replace(tzinfo=moment.tzinfo or UTC) - datetime.now(UTC)
            seconds = wait.total_seconds()
    return min(seconds, _LONGEST_RETRY_AFTER)


def _cause(error: BaseException) -> str:
    """The system's reason, if any. The libraries' own messages may quote the URL or a header."""
    reason, link = None, error
    while True:
        if isinstance(link, OSError):
            reason = link.strerror or reason
        if (below := link.__cause__ or link.__context__) is None:
            return f"{type(error).__name__}: {reason}" if reason else type(error).__name__
        link = below
