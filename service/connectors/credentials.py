"""Secrets that the configuration holds or points to, and the files that TLS needs."""

import os
import ssl
from pathlib import Path
from typing import Annotated, Any, NoReturn

from pydantic import BeforeValidator, SecretStr

from service.text_files import read_text


def _read_secret(given: Any) -> Any:
    match given:
        case str() | SecretStr():
            return given
        case {"env": str(name), **others} if not others:
            if not (value := os.environ.get(name, "").strip("\r\n")):
                raise ValueError(f"the variable {name!r} is empty or not set")
            return value
        case {"file": str() | Path() as path, **others} if not others:
            return _read_secret_file(Path(path))
    raise ValueError('expected text in quotes, { env = "VARIABLE" } or { file = "PATH" }')


def _read_secret_file(path: Path) -> str:
    try:
        value = read_text(path).strip("\r\n")
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None
    except UnicodeDecodeError:
        raise ValueError(f"expected UTF-8 text in {path}") from None
    if not value:
        raise ValueError(f"{path} is empty")
    return value


Secret = Annotated[SecretStr, BeforeValidator(_read_secret)]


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
