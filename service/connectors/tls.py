"""The files that TLS needs."""

import ssl
from pathlib import Path
from typing import NoReturn


def tls_context(
    ca_file: Path | None, cert_file: Path | None, key_file: Path | None
) -> ssl.SSLContext:
    """Verifies the peer and its name, against `ca_file` or else the system's authorities."""
    try:
        context = ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        raise ValueError(f"expected PEM certificates in {ca_file}: {error.strerror}") from None
    if cert_file is not None:
        try:
            context.load_cert_chain(cert_file, key_file, _refuse_passphrase)
        except OSError as error:
            raise ValueError(
                f"expected a PEM certificate in {cert_file} and its private key in "
                f"{key_file or cert_file}: {error.strerror}"
            ) from None
    return context


def _refuse_passphrase() -> NoReturn:
    # OpenSSL would otherwise wait for one on the terminal.
    raise ValueError("expected a private key without a passphrase")
