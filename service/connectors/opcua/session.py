"""One session with a server, and the requests that are made in it."""

import asyncio
import logging
import math
import time
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import asynccontextmanager, contextmanager, suppress
from datetime import UTC, datetime, timedelta
from typing import Any, TypeVar

from asyncua import Client, ua
from asyncua.crypto import security_policies
from cryptography import x509

from service.connectors.held import Value
from service.connectors.opcua.certificates import Credentials, in_der, thumbprint
from service.connectors.opcua.config import Endpoint

# It logs a traceback for every failure that it also raises.
logging.getLogger("asyncua").setLevel(logging.CRITICAL)

Item = TypeVar("Item")
_NODES_AT_ONCE = 100  # small servers take no more in one request
_SESSION_MILLISECONDS = 60_000  # a server has few, and keeps a dead client's for this long
_EPOCH, _MICROSECOND = datetime(1970, 1, 1, tzinfo=UTC), timedelta(microseconds=1)
_LATEST = datetime(2200, 1, 1, tzinfo=UTC)
_MODES = {"encrypt": ua.MessageSecurityMode.SignAndEncrypt, "sign": ua.MessageSecurityMode.Sign}
# Best first. Those that rest on SHA-1 are left out.
_POLICIES = (
    security_policies.SecurityPolicyAes256Sha256RsaPss,
    security_policies.SecurityPolicyBasic256Sha256,
    security_policies.SecurityPolicyAes128Sha256RsaOaep,
)
_TRUST = "have the server trust the certificate in cert_file"
_HINTS = {
    ("BadUserAccessDenied", "BadIdentityToken"): "check username and password",
    ("BadCertificate", "BadSecurityChecks"): _TRUST,
}


class OpcUaError(Exception):
    """The message names the cause, and holds no secret."""


class Session:
    def __init__(self, client: Client, namespaces: list[str]) -> None:
        # Requests go to the library's lower layer, which alone passes on keep-alives.
        self.services: Any = client.uaclient.session
        self.lost: asyncio.Future[str] = asyncio.Future()
        self._namespaces = namespaces

    def node(self, text: str) -> ua.NodeId:
        """An id that the server cannot have gives the null node, which it then calls unknown."""
        with suppress(ValueError, ua.UaError):
            if text.startswith("nsu="):
                uri, _, rest = text.removeprefix("nsu=").partition(";")
                text = f"ns={self._namespaces.index(uri)};{rest}"
            node = ua.NodeId.from_string(text)
            if not isinstance(node.Identifier, int) or node.Identifier < 2**32:
                return node
        return ua.NodeId()

    async def read(self, nodes: Sequence[Any], attribute: Any = ua.AttributeIds.Value) -> list[Any]:
        read = self.services.read_attributes
        return [each for some in in_groups(nodes) for each in await read(some, attribute)]

    async def now(self) -> int:
        """By the server's clock, which some move on only once a second."""
        (data,) = await self.read([ua.NodeId(ua.ObjectIds.Server_ServerStatus_CurrentTime)])
        return nanoseconds(plain(data)) or time.time_ns()


@asynccontextmanager
async def session_with(config: Endpoint) -> AsyncIterator[Session]:
    """Every failure of the connection or the server within it becomes an OpcUaError."""
    client = _new_client(config.url.get_secret_value(), config.timeout)
    if config.username is not None:
        client.set_user(config.username.get_secret_value())
    if config.password is not None:
        client.set_password(config.password.get_secret_value())
    with _explained(config.timeout):
        try:
            await _secure(client, config)
            try:
                await client.connect()
            except AssertionError:  # the library's way with a refusal that it cannot decrypt
                raise OpcUaError(f"the server refused the secure channel; {_TRUST}") from None
            session = Session(client, await client.get_namespace_array())

            async def note_loss(error: Exception) -> None:
                session.lost.set_result(f"the connection was lost: {error or 'no answer'}")

            client.connection_lost_callback = note_loss
            yield session
        finally:
            with suppress(Exception):
                await asyncio.wait_for(client.disconnect(), 2)
            client.disconnect_socket()


def _new_client(url: str, timeout: float) -> Client:
    client = Client(url, timeout, watchdog_intervall=timeout)
    client.name = client.description = "subspace-cusum"
    client.application_uri = client.product_uri = "urn:subspace-cusum"
    client.session_timeout = _SESSION_MILLISECONDS
    return client


@contextmanager
def _explained(timeout: float) -> Iterator[None]:
    try:
        yield
    except ua.UaStatusCodeError as error:
        name = ua.StatusCode(error.code).name
        hints = [hint for starts, hint in _HINTS.items() if name.startswith(starts)]
        raise OpcUaError("; ".join([f"the server answered {name}", *hints])) from None
    except TimeoutError:
        raise OpcUaError(f"no answer within {timeout:g} s") from None
    except (OSError, ua.UaError) as error:
        raise OpcUaError(getattr(error, "strerror", None) or str(error) or repr(error)) from None


async def offered(url: str, security: str, timeout: float) -> tuple[Any, x509.Certificate]:
    """The best policy that the server has for such sessions, and the certificate that it shows."""
    with _explained(timeout):
        endpoints = await _new_client(url, timeout).connect_and_get_server_endpoints()
    for policy in _POLICIES:
        for each in endpoints:
            if (each.SecurityPolicyUri, each.SecurityMode) == (policy.URI, _MODES[security]):
                with suppress(ValueError):
                    return policy, _first_of(each.ServerCertificate or b"")
    has = {
        f"{(e.SecurityPolicyUri or '').rpartition('#')[2]}/{e.SecurityMode.name}" for e in endpoints
    }
    raise OpcUaError(
        f"the server offers no session of SHA-256 for security = {security!r}, "
        f"only {', '.join(sorted(has)).replace('None/None_', 'none')}"
    )


def _first_of(chain: bytes) -> x509.Certificate:
    """The issuers' certificates may follow the server's, whose length stands in its header."""
    return x509.load_der_x509_certificate(chain[: 4 + int.from_bytes(chain[2:4])])


async def _secure(client: Client, config: Endpoint) -> None:
    if not (config.server_cert_file and config.cert_file and config.key_file):
        return
    try:
        known = Credentials.read(config.server_cert_file, config.cert_file, config.key_file)
    except ValueError as error:
        raise OpcUaError(str(error)) from None
    policy, shown = await offered(config.url.get_secret_value(), config.security, config.timeout)
    if in_der(shown) != in_der(known.server):
        raise OpcUaError(
            f"the server's certificate is {thumbprint(shown)}, but {config.server_cert_file.name} "
            f"holds {thumbprint(known.server)}; replace that only if the change was meant"
        )
    client.application_uri = known.application
    client.security_policy = policy(known.server, known.own, known.key, _MODES[config.security])
    client.uaclient.set_security(client.security_policy)


def in_groups(items: Sequence[Item]) -> Iterator[list[Item]]:
    for start in range(0, len(items), _NODES_AT_ONCE):
        yield list(items[start : start + _NODES_AT_ONCE])


def plain(data: Any) -> Any:
    """What a DataValue holds, or None."""
    return data.Value and data.Value.Value


def value_of(data: Any) -> Value:
    """NaN unless its status is good: an uncertain value is often the last one of a lost device."""
    value = plain(data)
    if data.StatusCode is not None and data.StatusCode.value >> 30:
        return math.nan
    if isinstance(value, str):
        return value
    return float(value) if isinstance(value, int | float) else math.nan


def time_of(data: Any) -> int | None:
    return nanoseconds(data.SourceTimestamp) or nanoseconds(data.ServerTimestamp)


def nanoseconds(moment: Any) -> int | None:
    """None for the dates that stand for no time."""
    if isinstance(moment, datetime) and _EPOCH < moment < _LATEST:
        return (moment - _EPOCH) // _MICROSECOND * 1000
    return None


def as_datetime(moment: int) -> datetime:
    return _EPOCH + moment // 1000 * _MICROSECOND
