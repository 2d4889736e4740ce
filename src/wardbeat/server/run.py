"""Starting and stopping the server."""

import asyncio
import logging
import ssl
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import uvicorn

from wardbeat.process.ports import address, allow_many_connections, listen
from wardbeat.schemas.errors import WardbeatError
from wardbeat.server.access import Access
from wardbeat.server.app import build_app
from wardbeat.server.care import WardCare
from wardbeat.server.context import Parts
from wardbeat.server.events import Events
from wardbeat.server.kafka_link import KafkaLink
from wardbeat.server.metrics import ServerMetrics
from wardbeat.server.origin_checks import OriginChecks
from wardbeat.server.ward import Ward
from wardbeat.settings.load import Settings
from wardbeat.settings.serve import FIRST_PORT, ServeSettings
from wardbeat.stays.desk import Desk

_STOP_S = 10


@contextmanager
def serving(settings: Settings) -> Iterator[str]:
    """Serve from a thread, and yield the address. The broker need not be there yet."""
    serve = settings.serve
    access, tls, ward = Access(serve), _tls(serve), Ward(serve, WardCare(Desk(settings.kafka), settings.alerts))
    events = Events(ward)
    parts = Parts(access, ward, KafkaLink(settings.kafka, ward), events)
    metrics = ServerMetrics(parts)
    app: Any = OriginChecks(build_app(parts, metrics), serve, metrics.responses)
    logging.getLogger("aiokafka").setLevel(logging.CRITICAL)  # it logs every retry; the link says the same once
    # Not httptools, even where it is installed: it takes headers of any size, and drops the body of a request that
    # offers an upgrade to HTTP/2.
    options: dict[str, Any] = {"http": "h11", "ws": "none", "server_header": False, "timeout_graceful_shutdown": 2}
    server = uvicorn.Server(uvicorn.Config(app, log_config=None, access_log=False, **options, **tls))
    allow_many_connections()
    with listen(serve.host, serve.port, FIRST_PORT, "listen") as listener:
        host, port = listener.getsockname()[:2]
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
        thread = threading.Thread(target=lambda: asyncio.run(server.serve([listener])), name="server", daemon=True)
        thread.start()
        try:
            while not server.started:
                if not thread.is_alive():
                    raise WardbeatError("the server did not start; the lines above say why")
                time.sleep(0.02)
            yield f"{'https' if tls else 'http'}://{address(host, port)}"
        finally:
            events.closing = server.should_exit = True
            thread.join(_STOP_S)


def _tls(serve: ServeSettings) -> dict[str, Any]:
    if not serve.tls_cert:
        if serve.tls_key:
            raise WardbeatError("serve.tls_key is set without serve.tls_cert; give the certificate too")
        return {}
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(serve.tls_cert, serve.tls_key, password="")
    except OSError as error:
        raise WardbeatError(
            f"cannot use {serve.tls_cert} and its key for TLS: {error.strerror}; serve.tls_cert and serve.tls_key "
            "must be PEM files of a certificate and its key, with no password"
        ) from None
    return {"ssl_certfile": serve.tls_cert, "ssl_keyfile": serve.tls_key, "ssl_ciphers": "ECDHE+AESGCM:ECDHE+CHACHA20"}
