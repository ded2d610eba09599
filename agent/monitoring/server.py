"""A small read-only HTTP server in threads of the agent's own process."""

import contextlib
import errno
import os
import socket
import threading
from collections.abc import Callable, Mapping
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer
from typing import Any, NamedTuple, TypeAlias

from ...solver.errors import InputError
from .settings import DEFAULT_PORT, Metrics

ACCEPT_S = 0.1  # the longest that a new connection waits for a solve to end


class Reply(NamedTuple):
    body: bytes
    content_type: str = "text/plain; charset=utf-8"
    status: int = 200


Routes: TypeAlias = Mapping[str, Callable[[], Reply]]


class Server(ThreadingTCPServer):
    daemon_threads = True
    block_on_close = False
    allow_reuse_address = os.name != "nt"  # there it would let two agents share a port
    request_queue_size = 32
    timeout = 0.5

    def __init__(self, host: str, port: int, routes: Routes, idle: threading.Event) -> None:
        self.routes, self._idle = routes, idle
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        super().__init__((host, port), _Handler)
        self._closing = False
        self._thread = threading.Thread(target=self._serve, name="metrics", daemon=True)
        self._thread.start()

    @property
    def url(self) -> str:
        host, port = self.socket.getsockname()[:2]
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
        return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"

    def _serve(self) -> None:
        while not self._closing:
            self.handle_request()

    def get_request(self) -> tuple[socket.socket, Any]:
        self._idle.wait(ACCEPT_S)
        return self.socket.accept()

    def close(self) -> None:
        self._closing = True
        with contextlib.suppress(OSError):
            self.socket.shutdown(socket.SHUT_RDWR)  # wakes the thread, where the system allows it
        self._thread.join()
        self.server_close()


def open_server(settings: Metrics, routes: Routes, idle: threading.Event) -> Server:
    """Listen on the port that the user named, or else on the usual one or any that is free."""
    if settings.port is None:
        with contextlib.suppress(OSError, UnicodeError, TypeError):
            return Server(settings.host, DEFAULT_PORT, routes, idle)
    port = settings.port or 0
    try:
        return Server(settings.host, port, routes, idle)
    except (OSError, UnicodeError, TypeError, OverflowError) as error:
        cure = "Choose another with `metrics_port` or metrics.port; 0 takes a free one."
        code = getattr(error, "errno", None)
        if code == errno.EADDRINUSE:
            problem = f"port {port} of {settings.host} is in use by another program"
        elif code == errno.EACCES or isinstance(error, OverflowError):
            problem = f"port {port} is not one that this user may open"
        else:
            problem = f"cannot listen on {settings.host!r} ({error})"
            cure = "Set metrics.host to an address of this machine, such as 127.0.0.1."
        raise InputError("", "metrics", problem, cure) from None


class _Handler(BaseHTTPRequestHandler):
    server: Server
    timeout = 10.0

    def handle(self) -> None:
        with contextlib.suppress(OSError):  # the client has left
            super().handle()

    def do_GET(self) -> None:
        route = self.server.routes.get(self.path.partition("?")[0])
        reply = route() if route else Reply(b"not found\n", status=404)
        self.send_response(reply.status)
        self.send_header("Content-Type", reply.content_type)
        self.send_header("Content-Length", str(len(reply.body)))
        self.send_header("Cache-Control", "no-store")
        self.send_header("Content-Security-Policy", "default-src 'self'; img-src data:")
        self.send_header("X-Content-Type-Options", "nosniff")
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(reply.body)

    do_HEAD = do_GET

    def version_string(self) -> str:
        return "voltpursuit"

    def log_message(self, format: str, *args: Any) -> None:
        """Requests are not logged."""
