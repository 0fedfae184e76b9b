"""The shared secret, the proofs that show it without sending it, and TLS for the disk's link."""

import contextlib
import errno
import hmac
import os
import secrets
import ssl
import tempfile
from pathlib import Path
from typing import Literal, NoReturn

from platterfs_shared import host

CHALLENGE_BYTES = 32
MAX_SECRET_BYTES = 4096


def read_secret(path: str | Path, *, create: bool = False) -> bytes:
    """The file's bytes, less white space at the ends. `create` fills a missing file, mode 600."""
    if create and not os.path.lexists(path):
        _create_secret(Path(path))
    try:
        with open(path, "rb") as file:
            content = file.read(MAX_SECRET_BYTES + 1)
    except OSError as error:
        raise OSError(error.errno, f"cannot read the secret: {error.strerror}", str(path)) from None
    if not content.strip() or len(content) > MAX_SECRET_BYTES:
        raise OSError(errno.EINVAL, f"a secret is 1 to {MAX_SECRET_BYTES} bytes", str(path))
    return content.strip()


def _create_secret(path: Path) -> None:
    # The name appears only once the content is whole, and the first of two racing servers wins.
    try:
        with tempfile.NamedTemporaryFile("w", dir=path.parent) as draft:
            draft.write(secrets.token_hex(32) + "\n")
            draft.flush()
            host.sync_file(draft.fileno())
            with contextlib.suppress(FileExistsError):
                os.link(draft.name, path)
    except OSError as error:
        raise OSError(error.errno, f"cannot make the secret: {error.strerror}", str(path)) from None


def proof(
    secret: bytes, side: Literal["client", "server"], from_server: bytes, from_client: bytes
) -> bytes:
    """What one side sends for this pair of challenges. Naming the side defeats a reflection."""
    message = b"platterfs-disk " + side.encode() + from_server + from_client
    return hmac.digest(secret, message, "sha256")


def client_tls(ca_path: str | Path) -> ssl.SSLContext:
    """Trust only the certificates in this PEM file, and check the server's name."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    try:
        context.load_verify_locations(ca_path)
    except OSError as error:
        cause = "it is not PEM" if isinstance(error, ssl.SSLError) else error.strerror
        raise OSError(errno.EINVAL, f"cannot load the certificate: {cause}", str(ca_path)) from None
    return context


def server_tls(cert_path: str | Path, key_path: str | Path | None) -> ssl.SSLContext:
    """With no `key_path`, the key is in the certificate's file."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    try:
        context.load_cert_chain(cert_path, key_path, password=_refuse_passphrase)
    except OSError as error:
        mismatch = "they are not a PEM certificate and its key"
        cause = mismatch if isinstance(error, ssl.SSLError) else error.strerror
        files = f"{cert_path} and {key_path or 'the key in it'}"
        raise OSError(errno.EINVAL, f"cannot load {files}: {cause}") from None
    return context


def _refuse_passphrase() -> NoReturn:
    raise OSError(errno.EINVAL, "the key has a passphrase, and a server cannot ask for one")
