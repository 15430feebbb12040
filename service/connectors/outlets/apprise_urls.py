"""Apprise's services by URL, without the defaults that would reach or name other hosts."""

import hashlib
import logging
from typing import Any

import apprise
from pydantic import SecretStr

# Its records may quote a URL or a reply. A failure's cause comes with the result instead.
logging.getLogger("apprise").propagate = False
logging.getLogger("apprise").setLevel(logging.DEBUG)  # where it gives a mail server's reply
logging.getLogger("apprise").addHandler(logging.NullHandler())


def service_at(url: SecretStr) -> apprise.Apprise:
    asset = apprise.AppriseAsset(
        app_id="subspace-cusum",
        app_desc="subspace-cusum",
        app_url="",
        image_url_mask="",
        image_url_logo="",
        async_mode=False,
        interpret_emojis=False,
        http_redirects=False,
    )
    service = apprise.Apprise(asset=asset)
    if not service.add(url.get_secret_value()) or len(service) != 1:
        raise ValueError(
            "expected one URL that Apprise knows, such as mailtos://USER:PASSWORD@HOST?to=ADDRESS "
            "or slack://TOKEN_A/TOKEN_B/TOKEN_C"
        )
    return service


def recipients_at(url: SecretStr) -> dict[str, apprise.Apprise]:
    """A service for each of a URL's recipients, under a name that does not give it away.

    One that has no list of several is the only one, and has an empty name.
    """
    listed = getattr(service_at(url)[0], "targets", None)
    if not isinstance(listed, list | set) or len(listed) < 2:
        return {"": service_at(url)}
    services: dict[str, apprise.Apprise] = {}
    for target in sorted(listed, key=repr):
        plugin: Any = (service := service_at(url))[0]
        plugin.targets = type(listed)([target])
        if services and hasattr(plugin, "bcc"):  # the first one's copies are enough
            plugin.cc, plugin.bcc = set(), set()
        services[hashlib.sha256(repr(target).encode()).hexdigest()[:12]] = service
    return services
