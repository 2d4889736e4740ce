"""The handover: each patient's last hours in a few figures, the most worrying first."""

import asyncio
import time
from collections import Counter

import msgspec
import numpy as np

from wardbeat.schemas.results import TECHNICAL_ALERTS, VITALS_EVERY_S, utc
from wardbeat.server.blocks import Rows
from wardbeat.server.history import STATES
from wardbeat.server.responses import AlertCount, BedView, Handover, HandoverBed, Range
from wardbeat.server.ward import Ward

TREND_CURRENT_S = 1800  # an older one is not given as the patient's present state
POORLY_WATCHED = 0.25  # of the time: beyond this, a quiet record is no reassurance


async def handover(ward: Ward, ward_name: str | None, hours: float, with_patients: bool) -> Handover:
    end_s = time.time()
    start_s = end_s - min(hours * 3600, ward.keep_s)
    views = [view for view in ward.views() if ward_name in (None, view.ward)]
    beds = []
    for view in views:
        await asyncio.sleep(0)  # so that a large ward holds up no screen
        beds += [_bed(ward, view, start_s, end_s, with_patients)] if view.bed in ward.beds else []
    counts = Counter(
        (alert.bed, alert.kind)
        for alert in ward.alerts.every(view.bed for view in views)
        if alert.began.timestamp() >= start_s
    )
    return Handover(
        start=utc(start_s),
        end=utc(end_s),
        complete=ward.history_loaded,
        beds=sorted(beds, key=lambda bed: _worry(bed, end_s), reverse=True),
        alert_counts=[AlertCount(bed, kind, number) for (bed, kind), number in counts.most_common()],
    )


def _bed(ward: Ward, view: BedView, start_s: float, end_s: float, with_patients: bool) -> HandoverBed:
    stay, chart, behind_s = ward.care.stay(view.stay), ward.chart(view.bed), ward.clock_behind_s(view.bed) or 0
    began_s = stay.places[0].since.timestamp() if stay else ward.occupancy(view.bed).since_s
    start_s = max(start_s, began_s) if began_s <= end_s else start_s
    rows, trends = chart.rows("vitals", start_s - behind_s, end_s - behind_s), chart.trends(start_s - behind_s, np.inf)
    seconds = {state: VITALS_EVERY_S * int(np.sum(rows["state"] == code)) for code, state in enumerate(STATES)}
    in_bed_s = seconds["still"] + seconds["moving"]
    alerts = ward.every_alert(view.bed)
    rhythms: Counter[str] = Counter()
    for trend in trends:
        rhythms.update({trend.rhythm: round(trend.in_bed_s)} if trend.rhythm else {})
    is_current = trends and end_s - behind_s - trends[-1].time.timestamp() < TREND_CURRENT_S
    return HandoverBed(
        now=view,
        patient=stay.patient if stay and with_patients else msgspec.UNSET,
        since=utc(start_s),
        heart_rate_bpm=_range(rows, "heart_rate_bpm"),
        respiration_rate_per_min=_range(rows, "respiration_rate_per_min"),
        trend=trends[-1] if is_current else None,
        rhythms_s=dict(rhythms.most_common()),
        in_bed_s=in_bed_s,
        out_of_bed_s=seconds["empty"],
        not_watched_s=max(0, round(end_s - start_s) - in_bed_s - seconds["empty"]),
        exits=sum(trend.exits for trend in trends) if trends else None,
        turns=sum(trend.turns for trend in trends) if trends else None,
        alerts=[it for it in alerts if not it.cleared or it.cleared.timestamp() + behind_s >= start_s],
    )


def _range(rows: Rows, column: str) -> Range | None:
    known = rows[column][np.isfinite(rows[column])].astype(float)
    return Range(*np.percentile(known, [0, 50, 100]).round(1).tolist()) if len(known) else None


def _worry(bed: HandoverBed, end_s: float) -> tuple[float, ...]:
    """An order for reading, and no score. Each part counts only where those before it are equal."""
    clinical = [alert for alert in bed.alerts if alert.kind not in TECHNICAL_ALERTS]
    urgent = [alert for alert in clinical if alert.priority == "high"]
    trend, has_patient = bed.trend, bool(bed.now.stay or bed.in_bed_s)
    directions = (trend.heart_rate_direction, trend.respiration_direction) if trend else ()
    return (
        any(not alert.cleared for alert in urgent),
        any((alert.reminder or not alert.acknowledged) and alert.reason != "closed_by_hand" for alert in urgent),
        any(alert.kind == "deterioration" and not alert.cleared for alert in clinical),
        len(urgent),
        any(not alert.cleared for alert in clinical),
        max(trend.news2_pulse or 0, trend.news2_respiration or 0) if trend else 0,
        sum(direction in ("rising", "falling") for direction in directions),
        has_patient and bed.not_watched_s > POORLY_WATCHED * (end_s - bed.since.timestamp()),
        len(clinical),
        has_patient,
    )
