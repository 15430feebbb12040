"""The certificates by which this client and a server know each other."""

import os
import socket
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, Self

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.x509.oid import ExtendedKeyUsageOID

_VALID_DAYS = 3650


class Credentials(NamedTuple):
    server: x509.Certificate
    own: x509.Certificate
    key: rsa.RSAPrivateKey
    application: str  # a server compares the client's URI with that in its certificate

    @classmethod
    def read(cls, server_file: Path, cert_file: Path, key_file: Path) -> Self:
        """From PEM or DER."""
        server, own = read_certificate(server_file), read_certificate(cert_file)
        key = _read(
            key_file,
            "a private key without a passphrase",
            lambda data: serialization.load_pem_private_key(data, None),
            lambda data: serialization.load_der_private_key(data, None),
        )
        if not isinstance(key, rsa.RSAPrivateKey) or key.public_key() != own.public_key():
            raise ValueError(f"expected {key_file} to hold the RSA key of {cert_file}")
        for extension in own.extensions:
            if isinstance(names := extension.value, x509.SubjectAlternativeName):
                for uri in names.get_values_for_type(x509.UniformResourceIdentifier):
                    return cls(server, own, key, uri)
        raise ValueError(f"expected {cert_file} to have a URI among its alternative names")


def read_certificate(path: Path) -> x509.Certificate:
    loaders = x509.load_pem_x509_certificate, x509.load_der_x509_certificate
    found: x509.Certificate = _read(path, "a certificate", *loaders)
    return found


def _read(
    path: Path, what: str, as_pem: Callable[[bytes], Any], as_der: Callable[[bytes], Any]
) -> Any:
    try:
        data = path.read_bytes()
        return (as_pem if b"-----BEGIN" in data else as_der)(data)
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None
    except (ValueError, TypeError):
        raise ValueError(f"expected {what} in {path}, as PEM or DER") from None


def in_der(certificate: x509.Certificate) -> bytes:
    return certificate.public_bytes(serialization.Encoding.DER)


def thumbprint(certificate: x509.Certificate) -> str:
    """In SHA-1, as OPC UA servers show it."""
    return certificate.fingerprint(hashes.SHA1()).hex().upper()


def make_own(cert_file: Path, key_file: Path) -> None:
    """A self-signed certificate, and a key that only its owner can read."""
    from asyncua.crypto import cert_gen

    key, host = cert_gen.generate_private_key(), socket.gethostname()
    names = [x509.UniformResourceIdentifier(f"urn:{host}:subspace-cusum"), x509.DNSName(host)]
    uses = [ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH]
    own = cert_gen.generate_self_signed_app_certificate(
        key, "subspace-cusum", {}, names, uses, _VALID_DAYS
    )
    with open(key_file, "xb", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
        file.write(cert_gen.dump_private_key_as_pem(key))
    cert_file.write_bytes(in_der(own))
