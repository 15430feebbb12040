"""The one catalogue of errors that the service reports, as RFC 9457 problem documents."""

import re
from typing import Any, Self

from pydantic import ValidationError

from detector_core import DetectorError
from service.formats.errors import FormatError

# code: (HTTP status, title). Codes are public and never change their meaning.
CATALOGUE: dict[str, tuple[int, str]] = {
    "invalid_request": (400, "The request cannot be understood"),
    "unauthorized": (401, "A valid token is needed"),
    "forbidden": (403, "The token does not allow this"),
    "origin_refused": (403, "Requests from this web page are not allowed"),
    "host_refused": (403, "The server does not answer to this host name"),
    "not_found": (404, "No such route"),
    "stream_not_found": (404, "No such stream"),
    "event_not_found": (404, "No such event"),
    "silence_not_found": (404, "No such silence"),
    "baseline_not_found": (404, "No such baseline"),
    "method_not_allowed": (405, "The route does not take this method"),
    "body_timeout": (408, "The body did not arrive in time"),
    "stream_exists": (409, "The stream exists with other settings"),
    "offset_ahead": (409, "The offset would leave a hole in the stream"),
    "cursor_ahead": (409, "The cursor is beyond the newest event"),
    "no_spectrum": (409, "The stream has no baseline by frequency"),
    "no_history": (409, "The source's history cannot be had"),
    "stream_damaged": (409, "The stream's stored state is damaged"),
    "too_many_streams": (409, "The server holds as many streams as it may"),
    "too_many_silences": (409, "The server holds as many silences as it may"),
    "too_many_notes": (409, "The alarm has as many notes as it may"),
    "cursor_expired": (410, "Events after the cursor have left retention"),
    "too_large": (413, "The request is over a size limit"),
    "invalid_stream_name": (422, "The stream name is not allowed"),
    "invalid_parameter": (422, "A parameter is not valid"),
    "invalid_settings": (422, "The settings are not valid"),
    "invalid_samples": (422, "The samples are not valid"),
    "over_limit": (422, "The settings are over a limit"),
    "overloaded": (429, "The server is busy"),
    "too_many_subscribers": (429, "The server has as many subscribers as it may"),
    "internal_error": (500, "The server failed"),
    "unavailable": (503, "The service is unavailable for now"),
    "not_ready": (503, "The server cannot take samples yet"),
    "disk_full": (507, "The disk is full"),
}
RETRY_AFTER_SECONDS = {429: 1, 503: 1, 507: 10}


class ProblemError(Exception):
    """A refusal with a stable code, a detail for people and extra fields for programs."""

    def __init__(self, code: str, detail: str, extra: dict[str, Any] | None = None) -> None:
        super().__init__(code, detail, extra)
        self.code = code
        self.detail = detail
        self.extra = extra or {}
        self.status, self.title = CATALOGUE[code]

    @classmethod
    def invalid_samples(cls, cause: DetectorError | FormatError) -> Self:
        return cls("invalid_samples", str(cause), {"reason": cause.code})

    def __str__(self) -> str:
        return self.detail

    @property
    def retry_after(self) -> int | None:
        """Seconds to wait, where the same request may succeed later."""
        return RETRY_AFTER_SECONDS.get(self.status)

    def document(self) -> dict[str, Any]:
        return {
            "type": f"urn:subspace-cusum:{self.code}",
            "title": self.title,
            "status": self.status,
            "code": self.code,
            # The detail may quote input, and a lone surrogate has no UTF-8 form.
            "detail": self.detail.encode(errors="backslashreplace").decode(),
            **self.extra,
        }


def explain(error: ValueError, *, quote_input: bool = True) -> str:
    """One line for a validation error: where, what was expected and what came."""
    if not isinstance(error, ValidationError):
        return str(error)
    faults = []
    for fault in error.errors()[:5]:
        # Pydantic adds the branch of a union, such as "tuple[...]", to the location.
        steps = [
            f", item {step + 1}" if isinstance(step, int) else f".{step}"
            for step in fault["loc"]
            if "[" not in str(step) and not str(step).startswith("constrained-")
        ]
        place = re.sub(r"(, item \d+)\.", r"\1, ", "".join(steps)).lstrip("., ")
        message = fault["msg"].removeprefix("Value error, ")
        if quote_input and fault["type"] != "value_error":
            message += f", got {fault['input']!r:.60}"
        faults.append(f"{place}: {message}" if place else message)
    return "; ".join(faults)
