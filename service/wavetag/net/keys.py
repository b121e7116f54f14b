"""CURVE keys. The side that binds is the server, and admits only the keys on its list."""

import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path

import zmq
import zmq.auth

from wavetag.errors import InputError


def make_keys(stem: Path) -> tuple[Path, Path]:
    """Write STEM.key, to hand out, and STEM.key_secret, which only its owner can read."""
    paths = Path(f"{stem}.key"), Path(f"{stem}.key_secret")
    for path in paths:
        if path.exists():
            raise InputError(f"{path} exists, and a key is never overwritten")
    mask = os.umask(0o077)
    try:
        stem.parent.mkdir(parents=True, exist_ok=True)
        zmq.auth.create_certificates(stem.parent, stem.name)
    finally:
        os.umask(mask)
    paths[0].chmod(0o644)
    return paths


def _load(path: Path) -> tuple[bytes, bytes | None]:
    try:
        public, secret = zmq.auth.load_certificate(path)
        valid = len(public) == 40 and (secret is None or zmq.curve_public(secret) == public)
    except OSError:
        raise InputError(f"{path}: the key file cannot be read") from None
    except (ValueError, zmq.ZMQError):
        valid = False
    if not valid:
        raise InputError(f"{path}: not a CURVE key file; make one with `wavetag keygen`")
    return public, secret


def public_keys(paths: Iterable[Path]) -> list[bytes]:
    """From key files, and from folders of *.key files."""
    files = (file for p in paths for file in (sorted(p.glob("*.key")) if p.is_dir() else [p]))
    return [_load(file)[0] for file in files]


@dataclass
class Keys:
    """One socket's own key pair, and its peers: the allowed clients, or the one server."""

    public: bytes
    secret: bytes
    peers: list[bytes]
    on_denied: Callable[[], None] = field(default=lambda: None, compare=False)

    def callback(self, _domain: str, key: bytes) -> bool:
        """pyzmq's authenticator asks this for each client."""
        if key not in self.peers:
            self.on_denied()
        return key in self.peers


def load_keys(
    own: Path | None, peers: Iterable[Path], bind: bool, names: tuple[str, str]
) -> Keys | None:
    """`names` are what the user calls the own key and the peers' keys, for the messages."""
    peers = list(peers)
    if own is None:
        if peers:
            raise InputError(f"{names[1]} is set, so {names[0]} is needed too")
        return None
    public, secret = _load(own)
    if secret is None:
        raise InputError(f"{names[0]}: {own} holds no secret key; give the .key_secret file")
    keys = public_keys(peers)
    if not keys or (len(keys) > 1 and not bind):
        wanted = "the public keys of the allowed clients" if bind else "the server's one public key"
        raise InputError(f"{names[0]} is set, so {names[1]} must give {wanted}")
    return Keys(public, secret, keys)
