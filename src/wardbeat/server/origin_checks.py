"""What keeps other web sites out: the checks of Host, Origin and proxies, and the headers of every answer."""

import base64
import hashlib
import re
from collections import Counter
from functools import cache, lru_cache
from importlib.resources import files
from pathlib import Path
from typing import cast
from urllib.parse import urlsplit

from litestar.types import ASGIApp, HTTPScope, Message, Receive, Scope, Send
from msgspec.json import encode

from wardbeat.server.access import is_loopback
from wardbeat.server.responses import Problem
from wardbeat.settings.serve import ServeSettings

PLOTLY = Path(str(files("plotly") / "package_data" / "plotly.min.js"))
_HEADERS = [
    (b"x-content-type-options", b"nosniff"),
    (b"referrer-policy", b"same-origin"),
    (b"cross-origin-resource-policy", b"same-origin"),
]
_PROBES = ("/healthz", "/readyz", "/metrics")  # an orchestrator calls them by an address that nobody could list
_PROXY_HEADERS = ("forwarded", "via", "x-forwarded-for", "x-forwarded-host", "x-forwarded-proto", "x-real-ip")


class OriginChecks:
    def __init__(self, app: ASGIApp, settings: ServeSettings, answers: Counter[int]) -> None:
        self._app = app
        self._answers = answers  # counted by status
        self._has_tokens = bool(settings.tokens)
        self._names = {_host_name(host) or host for host in settings.allowed_hosts}
        # With tokens, a page that has rebound its name to this address holds no cookie for it and learns nothing.
        self._any_host = not self._names and not is_loopback(settings.host)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)

        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                self._answers[message["status"]] += 1
                headers = [*message["headers"], *_HEADERS, (b"content-security-policy", _policy())]
                if all(name != b"cache-control" for name, _ in headers):
                    headers.append((b"cache-control", b"no-store"))
                message["headers"] = headers
            await send(message)

        if scope["path"] in _PROBES or not (objection := self._objection(cast(HTTPScope, scope))):
            return await self._app(scope, receive, send_with_headers)
        json = [(b"content-type", b"application/json")]
        await send_with_headers({"type": "http.response.start", "status": 403, "headers": json})
        return await send({"type": "http.response.body", "body": encode(Problem(403, objection)), "more_body": False})

    def _objection(self, scope: HTTPScope) -> str | None:
        headers = {name.decode("latin-1"): value.decode("latin-1") for name, value in reversed([*scope["headers"]])}
        host, origin = headers.get("host", "").lower(), headers.get("origin")
        name = _host_name(host)
        if not self._has_tokens and _is_forwarded(scope["http_version"], headers):
            return (
                "this request seems to come through a proxy, and the server has no tokens; set serve.tokens and "
                "serve.allowed_hosts, or call the server directly with HTTP/1.1"
            )
        if not (self._any_host or is_loopback(name) or name in self._names):
            return "this server does not go by that Host; use 127.0.0.1, or add the name to serve.allowed_hosts"
        if origin is not None and not self._is_own(origin.lower(), host, headers.get("sec-fetch-site")):
            return "the Origin is another site; pages may call only the server that they came from"
        return None

    def _is_own(self, origin: str, host: str, fetch_site: str | None) -> bool:
        """A proxy that ends TLS may put its own Host, or drop the port. The browser then tells ports apart."""
        if origin in (f"http://{host}", f"https://{host}"):
            return True
        scheme, _, place = origin.partition("://")
        by_our_name = scheme == "https" and _host_name(place) in self._names
        return fetch_site == "same-origin" or (by_our_name and fetch_site is None)


def _is_forwarded(http_version: str, headers: dict[str, str]) -> bool:
    """A bare nginx shows only in HTTP/1.0 with `Connection: close`, which a client of that version need not say."""
    like_nginx = http_version == "1.0" and headers.get("connection", "keep-alive").lower() != "keep-alive"
    return like_nginx or not headers.keys().isdisjoint(_PROXY_HEADERS)


@cache
def _policy() -> bytes:
    """plotly.js adds a sheet of fixed text and an empty one, each allowed by its hash. It paints maps as data URLs."""
    sheets = [b"", *re.findall(rb"""createElement\("style"\);[^']{0,100}textContent='([^']*)'""", PLOTLY.read_bytes())]
    hashes = b" ".join(b"'sha256-%b'" % base64.b64encode(hashlib.sha256(sheet).digest()) for sheet in sheets)
    return (
        b"default-src 'none'; script-src 'self'; style-src 'self' %b; img-src 'self' data:; connect-src 'self'; "
        b"base-uri 'none'; form-action 'none'; frame-ancestors 'none'" % hashes
    )


@lru_cache(maxsize=64)
def _host_name(host: str) -> str:
    try:
        return urlsplit(f"//{host}").hostname or ""
    except ValueError:
        return ""
