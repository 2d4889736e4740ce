"""What every route needs: the server's parts, the check of a role, and the refusals that it documents."""

from dataclasses import dataclass
from typing import Annotated, Any

from litestar import Request
from litestar.exceptions import NotFoundException
from litestar.openapi import ResponseSpec
from litestar.params import QueryParameter
from msgspec import Struct

from wardbeat.server.access import Access, Caller
from wardbeat.server.events import Events
from wardbeat.server.kafka_link import KafkaLink, unavailable
from wardbeat.server.responses import AlertView, Problem
from wardbeat.server.ward import Ward
from wardbeat.settings.serve import Role

_REFUSALS = {
    400: "Something is wrong with the request; `detail` names it.",
    401: "No token, or an unknown one.",
    403: "The token lacks the role or the bed, or the Host or Origin is foreign.",
    404: "No such bed, stay or alert is known.",
    409: "It contradicts what is recorded; `detail` says how.",
    413: "Too large.",
    503: "Not now; try again after `Retry-After` seconds.",
}

BedName = Annotated[str, QueryParameter(description="The bed's name.")]


class AlertId(Struct):
    alert_id: str


@dataclass(frozen=True)
class Parts:
    access: Access
    ward: Ward
    link: KafkaLink
    events: Events


def parts(request: Request) -> Parts:
    found: Parts = request.app.state.parts
    return found


def caller(request: Request) -> Caller:
    return parts(request).access.identify(request)


def known_bed(request: Request, bed: str) -> str:
    ward = parts(request).ward
    if bed in ward.beds or bed in ward.names():
        return bed
    raise NotFoundException("no bed has this name; GET /api/v1/beds lists them")


def known_alert(request: Request, alert_id: str) -> AlertView:
    ward = parts(request).ward
    if alert := ward.find_alert(alert_id):
        return alert
    if not ward.alerts_loaded:
        raise unavailable("the earlier alerts are still being read; try again")
    raise NotFoundException("no alert has this `alert_id`; GET /api/v1/alerts lists them")


def for_role(role: Role, *refusals: int) -> dict[str, Any]:
    """The options of a route that needs the role. The check comes before the body is read."""

    async def check(request: Request) -> None:  # not a guard, for which Litestar copies the route at each request
        caller(request).need(role)

    responses = {
        status: ResponseSpec(Problem, description=_REFUSALS[status], generate_examples=False)
        for status in sorted({401, 403, *refusals})
    }
    return {"before_request": check, "responses": responses, "security": [{"token": []}], "tags": [role]}
