"""Addresses and ports for brokers and federates."""

import random
import socket
import time
from contextlib import ExitStack

from ...solver.errors import InputError
from ..link import FederationError

LOOPBACK = "127.0.0.1"
HELICS_PORT = 23404
# Below the ports that systems hand to outgoing connections, above the ones HELICS takes unasked.
_PORTS = range(25000, 32700, 2)


def split_address(address: str) -> tuple[str, int]:
    """The host and port of "HOST:PORT". The port defaults to HELICS's own."""
    host, colon, port = address.strip().removeprefix("tcp://").partition(":")
    plain_host = (
        host.isascii()
        and host.replace(".", "").replace("-", "").replace("_", "").isalnum()
        and not host.isdecimal()  # a bare port, which the system would take for an IP address
    )
    if plain_host and not colon:
        return host, HELICS_PORT
    if plain_host and port.isdecimal() and 0 < int(port) < 65535:
        return host, int(port)
    raise InputError(
        "--broker",
        "",
        f"{address!r} is not an address",
        f"Write it as HOST:PORT, such as {LOOPBACK}:{HELICS_PORT}.",
    )


def claim_ports(host: str, port: int = 0) -> tuple[int, socket.socket]:
    """A TCP port whose successor is free too, as ZeroMQ needs, and the claim to keep open.

    HELICS binds the ports itself a moment later. The claim, a UDP socket of the same number,
    keeps a run that starts at the same instant from choosing them.
    """
    cause = ""
    for candidate in [port] if port else random.SystemRandom().sample(_PORTS, 200):
        claim = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        try:
            claim.bind((host, candidate))
            with ExitStack() as trials:
                for number in (candidate, candidate + 1):
                    trials.enter_context(socket.create_server((host, number)))
        except (OSError, OverflowError) as error:
            claim.close()
            cause = getattr(error, "strerror", None) or str(error)
        else:
            return candidate, claim
    wanted = f"ports {port} and {port + 1}" if port else "any port"
    raise FederationError(f"Cannot listen on {wanted} of {host}: {cause}.")


def await_broker(address: str, timeout_s: float) -> tuple[str, str]:
    """Wait until a broker listens. Returns its IP address, and ours as it sees us."""
    host, port = split_address(address)
    deadline = time.monotonic() + timeout_s
    while True:
        try:
            with socket.socket(socket.AF_INET) as probe:
                probe.settimeout(max(0.1, min(2.0, deadline - time.monotonic())))
                probe.connect((host, port))
                return probe.getpeername()[0], probe.getsockname()[0]
        except OSError as error:
            if time.monotonic() >= deadline:
                raise FederationError(
                    f"No broker answered at {host}:{port} within {timeout_s:g} s"
                    f" ({error.strerror or error}). Start one with `voltpursuit broker`,"
                    " or raise federation.join_timeout_s."
                ) from None
            time.sleep(0.1)
