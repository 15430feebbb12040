"""Posts events to a receiver, signed as Standard Webhooks specifies."""

import asyncio
import base64
import hashlib
import hmac
import time
from contextlib import suppress

import httpx

from service.connectors.config import WebhookConfig, signing_key
from service.connectors.outlet import DeliveryError
from service.store.changes import StoredEvent

# A reply's body is read only so that its connection can be used again.
_REPLY_BYTES = 2**16
_REPLY_SECONDS = 0.25
_LONGEST_RETRY_AFTER = 3600.0


class WebhookSender:
    def __init__(self, config: WebhookConfig) -> None:
        self.address = config.address
        self._config = config
        self._keys = [signing_key(secret) for secret in config.secret]
        self._client: httpx.AsyncClient | None = None

    async def send(self, event: StoredEvent) -> None:
        body = event.body.encode()
        url, headers = self._config.url.get_secret_value(), self._stamp(event.id, body)
        try:
            self._client = self._client or await asyncio.to_thread(self._new_client)
            async with self._client.stream("POST", url, content=body, headers=headers) as response:
                await _skim(response)
        except (httpx.HTTPError, httpx.InvalidURL, OSError, ValueError) as error:
            # The next attempt reads the certificates again, in case they have been renewed.
            await self.close()
            raise DeliveryError(_cause(error)) from None
        self._client.cookies.clear()
        if not response.is_success:
            hint = "; redirects are not followed" if response.is_redirect else ""
            raise DeliveryError(f"status {response.status_code}{hint}", _retry_after(response))

    async def close(self) -> None:
        client, self._client = self._client, None
        if client is not None:
            await client.aclose()

    def _new_client(self) -> httpx.AsyncClient:
        config = self._config
        headers = httpx.Headers(
            {"content-type": "application/json", "user-agent": "subspace-cusum"}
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

    def _stamp(self, event_id: int, body: bytes) -> dict[str, str]:
        # Receivers drop ids that they have seen, and another database counts from 1 as well.
        message_id = f"evt_{event_id}_{hashlib.sha256(body).hexdigest()[:16]}"
        now = str(int(time.time()))
        headers = {"webhook-id": message_id, "webhook-timestamp": now}
        signed = f"{message_id}.{now}.".encode() + body
        digests = [base64.b64encode(hmac.digest(key, signed, "sha256")) for key in self._keys]
        if digests:
            headers["webhook-signature"] = " ".join(f"v1,{each.decode()}" for each in digests)
        return headers


async def _skim(response: httpx.Response) -> None:
    with suppress(httpx.HTTPError, TimeoutError):
        async with asyncio.timeout(_REPLY_SECONDS):
            async for _ in response.aiter_raw():
                if response.num_bytes_downloaded > _REPLY_BYTES:
                    return


def _retry_after(response: httpx.Response) -> float:
    text = response.headers.get("retry-after", "")
    return min(float(text), _LONGEST_RETRY_AFTER) if text.isascii() and text.isdigit() else 0.0


def _cause(error: BaseException) -> str:
    """The system's reason, if any. The libraries' own messages may quote the URL or a header."""
    reason, link = None, error
    while True:
        if isinstance(link, OSError):
            reason = link.strerror or reason
        if (below := link.__cause__ or link.__context__) is None:
            return f"{type(error).__name__}: {reason}" if reason else type(error).__name__
        link = below
