"""For whom the present task works. Each request sets it, so that no route can forget to."""

from contextvars import ContextVar

CONFIGURATION = "configuration"
acting: ContextVar[str] = ContextVar("acting", default=CONFIGURATION)
