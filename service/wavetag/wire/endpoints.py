"""Addresses: the defaults, and checks that give a better message than libzmq's."""

import ipaddress
import re

DEFAULT_INPUT = "tcp://127.0.0.1:5555"
DEFAULT_OUTPUT = "tcp://127.0.0.1:5556"
DEFAULT_CANDIDATES = "tcp://127.0.0.1:5557"
DEFAULT_DATA = "tcp://127.0.0.1:5558"
DEFAULT_GATED = "tcp://127.0.0.1:5559"
DEFAULT_METRICS = "127.0.0.1:9109"
DEFAULT_BRIDGE_METRICS = "127.0.0.1:9110"
DEFAULT_GATE_METRICS = "127.0.0.1:9108"
DEFAULT_MONITOR = "127.0.0.1:8050"


def split_address(address: str) -> tuple[str, int]:
    match = re.fullmatch(r"(\[[0-9a-fA-F:.]+\]|[^\s:/\[\]]+):([0-9]{1,5})", address)
    if not match or int(match[2]) > 65535:
        raise ValueError(f"write it as HOST:PORT, such as {DEFAULT_METRICS}")
    return match[1].strip("[]"), int(match[2])


def check_address(address: str) -> str:
    split_address(address)
    return address


def check_endpoint(endpoint: str) -> str:
    tcp = re.fullmatch(r"tcp://\S+:([0-9]{1,5}|\*)", endpoint)
    if not (
        re.fullmatch(r"ipc://.+", endpoint) or (tcp and (tcp[1] == "*" or int(tcp[1]) < 65536))
    ):
        raise ValueError(f"write it as tcp://HOST:PORT or ipc://PATH, such as {DEFAULT_INPUT}")
    return endpoint


def is_local(endpoint: str) -> bool:
    """Whether only this machine can reach an endpoint, or a HOST:PORT."""
    host = endpoint.removeprefix("tcp://").rpartition(":")[0].strip("[]")
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return endpoint.startswith("ipc://") or host in ("localhost", "lo")
