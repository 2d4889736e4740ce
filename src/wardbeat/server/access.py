"""Who may do what: named tokens with roles, and the sign-in that stands for one."""

import hashlib
import hmac
import ipaddress
import time
from dataclasses import dataclass
from functools import lru_cache

from litestar.connection import ASGIConnection
from litestar.exceptions import NotAuthorizedException, PermissionDeniedException

from wardbeat.process.credentials import read_secret
from wardbeat.schemas.errors import WardbeatError
from wardbeat.settings.serve import Role, ServeSettings, Token

COOKIE = "wardbeat_session"
SHORTEST_SECRET = 16
_MAKE_ONE = 'python -c "import secrets; print(secrets.token_urlsafe())" makes one'
_INCLUDES: dict[Role, tuple[Role, ...]] = {
    "view": ("view",),
    "acknowledge": ("view", "acknowledge"),
    "manage": ("view", "acknowledge", "manage"),
    "ingest": ("ingest",),
}


@dataclass(frozen=True)
class Caller:
    name: str
    roles: tuple[Role, ...]
    beds: tuple[str, ...] | None = None

    def need(self, role: Role) -> None:
        if role not in self.roles:
            raise PermissionDeniedException(f"the token {self.name!r} lacks the role {role}; use one that has it")

    @property
    def may_see_patients(self) -> bool:
        return "manage" in self.roles

    def may_feed(self, bed: str) -> bool:
        return self.beds is None or any(
            bed.startswith(name[:-1]) if name.endswith("*") else bed == name for name in self.beds
        )


LOCAL = Caller("local user", ("view", "acknowledge", "manage", "ingest"))


@lru_cache(maxsize=64)  # asked at each request
def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


class Access:
    def __init__(self, settings: ServeSettings) -> None:
        self.session_s = round(settings.session_hours * 3600)
        self._callers: dict[bytes, Caller] = {}  # by secret
        for name, token in settings.tokens.items():
            secret = _secret(name, token)
            if secret in self._callers:
                raise WardbeatError(
                    f"the tokens {self._callers[secret].name!r} and {name!r} share a secret; {_MAKE_ONE}"
                )
            self._callers[secret] = Caller(name, _INCLUDES[token.role], token.beds)
        if not self._callers and (settings.allowed_hosts or not is_loopback(settings.host)):
            place = ", ".join(settings.allowed_hosts) or settings.host or "every address"
            raise WardbeatError(
                f"other machines could reach the dashboard at {place}, so it needs tokens. In the file given to "
                f'--config, write [serve.tokens.NAME], role = "view", "acknowledge", "manage" or "ingest", and '
                f'secret = "…"; {_MAKE_ONE}'
            )

    def identify(self, connection: ASGIConnection) -> Caller:
        if not self._callers:
            return LOCAL
        scheme, _, secret = connection.headers.get("authorization", "").partition(" ")
        if scheme.lower() == "bearer":
            return self._callers[self._known(secret)]
        until, _, signature = connection.cookies.get(COOKIE, "").partition(".")
        for known, caller in self._callers.items():
            if hmac.compare_digest(_sign(known, until).encode(), signature.encode()) and time.time() < int(until):
                return caller
        raise _unknown("sign in, or send a token as `Authorization: Bearer SECRET`")

    def sign_in(self, secret: str) -> tuple[Caller, str]:
        """The cookie is signed with the secret, so it outlives a restart of the server and ends with its token."""
        known, until = self._known(secret), str(round(time.time() + self.session_s))
        return self._callers[known], f"{until}.{_sign(known, until)}"

    def _known(self, secret: str) -> bytes:
        given = secret.strip().encode()
        if not any([hmac.compare_digest(given, known) for known in self._callers]):  # noqa: C419 (in constant time)
            raise _unknown("this token is not known; check it, or ask for a new one")
        return given


def _secret(name: str, token: Token) -> bytes:
    setting = f"serve.tokens.{name}"
    secret = (read_secret(f"{setting}.secret", token.secret, token.secret_file) or "").strip()
    if len(secret) < SHORTEST_SECRET or not (secret.isascii() and secret.isprintable()):
        raise WardbeatError(f"{setting} needs a secret of at least {SHORTEST_SECRET} ASCII characters; {_MAKE_ONE}")
    if token.beds is not None and token.role != "ingest":
        raise WardbeatError(f"{setting} has `beds`, which bind only the role ingest; remove them")
    return secret.encode()


def _sign(secret: bytes, until: str) -> str:
    return hmac.new(secret, b"wardbeat session 1 " + until.encode(), hashlib.sha256).hexdigest()


def _unknown(detail: str) -> NotAuthorizedException:
    return NotAuthorizedException(detail, headers={"WWW-Authenticate": "Bearer"})
