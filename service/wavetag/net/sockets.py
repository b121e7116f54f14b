"""Opening ZeroMQ sockets, and closing them with all that they need."""

import contextlib
import errno
import logging
import resource
import socket as plain_socket
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

import zmq
from zmq.auth.thread import ThreadAuthenticator

from wavetag.errors import InputError, RunError
from wavetag.net.keys import Keys
from wavetag.wire.endpoints import check_endpoint, is_local

log = logging.getLogger("wavetag")
Socket: TypeAlias = zmq.Socket[bytes]
Options: TypeAlias = Mapping[zmq.SocketOption, int | bytes]

_DEFAULTS: Options = {
    zmq.LINGER: 0,
    zmq.SNDHWM: 65_536,
    zmq.RCVHWM: 65_536,
    # The kernel's keepalive finds a host that has vanished without closing its connection.
    zmq.TCP_KEEPALIVE: 1,
    zmq.TCP_KEEPALIVE_IDLE: 10,
    zmq.TCP_KEEPALIVE_INTVL: 5,
    zmq.TCP_KEEPALIVE_CNT: 3,
}


@dataclass(frozen=True)
class Link:
    """Where a socket goes, and how."""

    endpoint: str
    bind: bool = False
    keys: Keys | None = None
    is_foreign: bool = False  # another program's protocol, which has no encryption to offer

    def __post_init__(self) -> None:
        try:
            check_endpoint(self.endpoint)
        except ValueError as error:
            raise InputError(f"{self.endpoint!r}: {error}") from None


def _refuse_live_ipc(endpoint: str) -> None:
    """libzmq would unlink the path, be it a file or the socket that someone listens on."""
    path = Path(endpoint.removeprefix("ipc://"))
    if (path.exists() or path.is_symlink()) and not path.is_socket():
        raise InputError(f"cannot listen on {endpoint}: that is a file, and would be deleted")
    with plain_socket.socket(plain_socket.AF_UNIX) as probe, contextlib.suppress(OSError):
        probe.connect(endpoint.removeprefix("ipc://"))
        raise zmq.ZMQError(errno.EADDRINUSE)


def attach(socket: Socket, link: Link) -> None:
    try:
        if not link.bind:
            socket.connect(link.endpoint)
            return
        if link.endpoint.startswith("ipc://"):
            _refuse_live_ipc(link.endpoint)
        socket.bind(link.endpoint.replace("//localhost:", "//127.0.0.1:"))
    except zmq.ZMQError as error:
        verb = "listen on" if link.bind else "connect to"
        kind = RunError if error.errno in (errno.EADDRINUSE, errno.EACCES) else InputError
        raise kind(f"cannot {verb} {link.endpoint}: {zmq.strerror(error.errno or 0)}") from None
    if link.keys is None and not link.is_foreign and not is_local(link.endpoint):
        log.warning("%s is open beyond loopback without CURVE encryption", link.endpoint)


class Sockets(contextlib.ExitStack):
    """One context and its sockets. Leaving it sends what is queued, up to each socket's linger."""

    def __init__(self, many: int = 0) -> None:
        """With room for `many` sockets, each of which takes up to four file descriptors."""
        super().__init__()
        self._context: zmq.Context[Socket] = zmq.Context()
        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        if 4 * many + 256 > soft >= 0:
            resource.setrlimit(
                resource.RLIMIT_NOFILE,
                (4 * many + 256 if hard < 0 else min(4 * many + 256, hard), hard),
            )
        self._context.set(zmq.MAX_SOCKETS, max(many, 1023))
        self._authenticator: ThreadAuthenticator | None = None
        self.callback(self._context.destroy)

    def new(self, kind: int, link: Link, options: Options) -> Socket:
        """A socket ready for `attach`: most options count only for connections made after them."""
        if link.keys and link.bind and not self._authenticator:
            # A context has room for one. It must outlive the sockets: without it libzmq admits all.
            self._authenticator = ThreadAuthenticator(self._context)
            self._authenticator.start()
            self.callback(self._authenticator.stop)
        socket = self.enter_context(self._context.socket(kind))
        for option, value in {**_DEFAULTS, zmq.IPV6: "[" in link.endpoint, **options}.items():
            socket.set(option, value)
        if link.keys:
            socket.curve_publickey, socket.curve_secretkey = link.keys.public, link.keys.secret
            if link.bind and self._authenticator:
                self._authenticator.configure_curve_callback(str(id(socket)), link.keys)
                socket.zap_domain, socket.curve_server = str(id(socket)).encode(), True
            else:
                socket.curve_serverkey = link.keys.peers[0]
        return socket

    def open(self, kind: int, link: Link, options: Options) -> Socket:
        socket = self.new(kind, link, options)
        attach(socket, link)
        return socket
