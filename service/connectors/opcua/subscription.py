"""A subscription to changes of value, whose every message says up to when they are complete."""

import asyncio
import time
from collections.abc import AsyncIterator, Sequence
from typing import Any

from asyncua import ua

from service.connectors.opcua.session import OpcUaError, Session, in_groups, nanoseconds

_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.1, 1.0  # between messages, in seconds
# How long the server is to keep changes, and the subscription, for a client that is held up.
_QUEUE_SECONDS, _LIFE_SECONDS = 120, 3600


class Subscription:
    def __init__(self, session: Session, timeout: float) -> None:
        self._session, self._timeout = session, timeout
        self._arrived: asyncio.Queue[Any] = asyncio.Queue()

    async def open(self, items: Sequence[tuple[Any, float]]) -> dict[int, str]:
        """To nodes, each with its stream's period and its place as handle. Gives the refusals."""
        pause = max(min([_LONGEST_PAUSE, *(period for _, period in items)]), _SHORTEST_PAUSE)
        asked: Any = ua.CreateSubscriptionParameters()
        asked.RequestedPublishingInterval, asked.PublishingEnabled = 1000 * pause, True
        asked.RequestedLifetimeCount = round(_LIFE_SECONDS / pause)
        asked.RequestedMaxKeepAliveCount, asked.MaxNotificationsPerPublish = 1, 10_000
        granted = await self._session.services.create_subscription(asked, self._hand_over)
        self._timeout += granted.RevisedPublishingInterval * granted.RevisedMaxKeepAliveCount / 1000
        refusals = dict[int, str]()
        for some in in_groups(list(enumerate(items))):
            group = ua.CreateMonitoredItemsParameters(
                granted.SubscriptionId,
                ua.TimestampsToReturn.Both,
                [_monitoring(handle, node, period) for handle, (node, period) in some],
            )
            results = await self._session.services.create_monitored_items(group)
            refusals |= {
                handle: f"{node.to_string()} cannot be subscribed to: {result.StatusCode.name}"
                for (handle, (node, _)), result in zip(some, results, strict=True)
                if not result.StatusCode.is_good()
            }
        return refusals

    async def _hand_over(self, result: Any) -> None:
        """The library acknowledges a message once this returns, which is once it is stored."""
        self._arrived.put_nowait(result)
        await self._arrived.join()

    async def messages(self) -> AsyncIterator[tuple[list[Any], int, bool]]:
        """Each one's changes, the server's time, and whether no earlier change is left to come.

        One that was sent while the subscription was being opened is given with the next.
        """
        lost, expected, changes = self._session.lost, 1, list[Any]()
        is_early = not self._arrived.empty()
        lost.add_done_callback(self._arrived.put_nowait)
        while (result := await asyncio.wait_for(self._arrived.get(), self._timeout)) is not lost:
            message = result.NotificationMessage
            for data in message.NotificationData or ():
                if isinstance(data, ua.StatusChangeNotification):
                    raise OpcUaError(f"the subscription ended: {data.Status.name}")
                changes += getattr(data, "MonitoredItems", None) or ()
            # A keep-alive has the number of the next message, or in some servers that of the last.
            if message.SequenceNumber > expected:
                raise OpcUaError(f"message {expected} of the subscription never came")
            expected = message.SequenceNumber + 1 if message.NotificationData else expected
            now = nanoseconds(message.PublishTime) or time.time_ns()
            if not is_early:
                yield changes, now, not result.MoreNotifications
                changes = []
            is_early = False
            self._arrived.task_done()
        raise OpcUaError(lost.result())


def _monitoring(handle: int, node: Any, period: float) -> Any:
    period = min(period, _LONGEST_PAUSE)
    item: Any = ua.MonitoredItemCreateRequest(MonitoringMode=ua.MonitoringMode.Reporting)
    item.ItemToMonitor.NodeId, item.ItemToMonitor.AttributeId = node, ua.AttributeIds.Value
    asked = item.RequestedParameters
    asked.ClientHandle, asked.SamplingInterval = handle, 1000 * period
    asked.QueueSize, asked.DiscardOldest = min(round(_QUEUE_SECONDS / period), 10_000), True
    return item
