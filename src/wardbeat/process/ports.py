"""Taking a port, and serving metrics on one."""

import errno
import socket
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from prometheus_client import CollectorRegistry, start_http_server

from wardbeat.schemas.errors import WardbeatError

_PORTS_TRIED = 100
_OPTIONS = "--host or --port"

T = TypeVar("T")


def bind(
    open_on: Callable[[int], T], host: str, port: int | None, first_port: int, purpose: str, options: str = _OPTIONS
) -> T:
    """What `open_on` returns for `port`, or without one for the first free port from `first_port`.

    `purpose` completes "cannot …", as in "serve the metrics", and `options` are those that the user can change.
    """
    for tried in range(first_port, first_port + _PORTS_TRIED) if port is None else [port]:
        try:
            return open_on(tried)
        except (OSError, UnicodeError) as error:  # the latter for a host that is no name
            in_use = getattr(error, "errno", None) == errno.EADDRINUSE
            problem = "the port is in use" if in_use else getattr(error, "strerror", None) or "that is no address"
            if not in_use:
                break
    raise WardbeatError(f"cannot {purpose} on {host}:{tried}: {problem}; set another {options}")


def listen(host: str, port: int | None, first_port: int, purpose: str) -> socket.socket:
    """A listening socket, whose connections send without delay. The arguments are as for `bind`."""
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    listener = bind(
        lambda port: socket.create_server((host, port), family=family, backlog=1024), host, port, first_port, purpose
    )
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def allow_many_connections() -> None:
    """As many as the system grants. A process usually starts with 1,024, and each bed's sensor may hold one."""
    with suppress(ImportError, ValueError, OSError):  # Windows has no such limit, and macOS may refuse
        import resource

        resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)


def address(host: str, port: int) -> str:
    """As it stands in a URL."""
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def serve_metrics(
    registry: CollectorRegistry, host: str, port: int | None, first_port: int, options: str = _OPTIONS
) -> str:
    """Serve them for as long as the process lives, and give their URL."""
    server, _ = bind(
        lambda port: start_http_server(port, host, registry), host, port, first_port, "serve the metrics", options
    )
    return f"http://{address(host, server.server_port)}/metrics"
