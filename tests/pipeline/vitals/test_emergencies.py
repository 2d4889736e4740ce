"""Ward events through the whole pipeline with the real methods, and what the ward's commands do to them."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import butter, sosfilt

import wardbeat
from benchmarks import ward_events
from benchmarks.false_alerts import restless_patient
from benchmarks.real_beats import RealBeatsBed
from tests.pipeline.beds import changes, only
from wardbeat.pipeline.chain import Chain
from wardbeat.pipeline.settings import StageSettings
from wardbeat.pipeline.vitals.load import Load, Scale
from wardbeat.schemas import topics
from wardbeat.schemas.care import Care
from wardbeat.schemas.raw import Chunk
from wardbeat.schemas.results import Alarm, Hrv, Ibi, Vitals
from wardbeat.simulator import Episode, Scenario, SimulatedSensor, simulate
from wardbeat.simulator.bed import HEARTBEAT_RMS
from wardbeat.simulator.shapes import USUAL, VARIANTS, Shapes

# `python -m benchmarks.ward_events` plays these too. Each still goes wrong for some patients: see docs/vitals.md.
NOT_ALWAYS_RIGHT = (
    "rate 200",
    "rate 33",
    "apnoea in a faint posture",
    "arrest in a turn",
    "empty, worn pump",
    "arrest, ventilated, worn pump",
)
HELD = [name for name in ward_events.EVENTS if not name.startswith(NOT_ALWAYS_RIGHT)]


@pytest.mark.parametrize("sensor", ward_events.SENSORS)
@pytest.mark.parametrize("name", HELD)
def test_the_nurse_is_told_in_time_and_nothing_else(name, sensor):
    assert [ward_events.play(name, sensor, seed).faults for seed in range(4)] == [[]] * 4


@pytest.mark.parametrize("name", ["tapping", "empty, worn pump"])
def test_load_cells_take_no_foot_or_pump_for_a_heart(name):
    assert [ward_events.play(name, "load cells", seed).faults for seed in (0, 1, 5)] == [[]] * 3


@pytest.mark.parametrize(
    ("name", "sensor", "seed"),
    [
        ("arrest, ventilated, pump", "load cells", 600),  # the pump is as slow as an escape rhythm
        ("arrest in a turn, ventilated", "load cells", 0),
        ("arrest in a turn, ventilated", "strip", 1),
        ("apnoea in a faint posture", "strip", 605),  # the pulse alone makes the breathing band swing
        ("exit", "strip", 604),  # the filter stage overlooks the end of the movement
        ("arrest after a fit", "load cells", 6008),  # before the depth of its breathing is known
        ("empty, worn pump", "load cells", 604),
        ("empty, worn pump", "load cells", 605),
    ],
)
def test_hard_patients(name, sensor, seed):
    assert ward_events.play(name, sensor, seed).faults == []


def test_load_cells_tell_an_escape_rhythm_from_a_pump_by_its_beat():
    assert [ward_events.play("rate 33, like a clock", "load cells", seed).faults for seed in range(4)] == [[]] * 4


@pytest.mark.parametrize("seed", [6001, 6003, 6004])
def test_a_slow_rhythm_that_a_strip_cannot_tell_from_a_pump_is_not_passed_over(seed):
    scenario = ward_events.scenario_of(ward_events.EVENTS["rate 33, like a clock"], "strip", seed)[0]
    assert {kind for kind, _ in changes(cared_for(scenario, 120))} & {"vitals_lost", "heart_rate_low"}


def test_a_pump_that_has_the_hearts_shape_on_a_single_channel_hides_no_arrest():
    assert ward_events.play("arrest, ventilated, strong pump", "strip", 2011).faults == []


def test_a_worn_pump_does_not_succeed_the_heart_beside_which_it_ran():
    assert [ward_events.play("arrest, ventilated, worn pump", "strip", seed).faults for seed in range(4)] == [[]] * 4


@pytest.mark.parametrize(
    ("name", "seed"),
    [
        ("rate 170, like a clock", 2005),
        ("rate 150", 2003),  # its beats ring together into nearly one tone
        ("rate 150, pump", 2008),
        ("rate 200", 2010),  # some of its beats fit a very slow rate
        ("arrest, gasping, pump", 2002),
    ],
)
def test_hard_patients_with_real_beats(shared, name, seed):
    assert ward_events.play(name, "load cells", seed, shared=shared).faults == []


@pytest.mark.parametrize(
    ("first", "rate_bpm"),
    [
        (Scenario(5, pump_per_min=66, pump_strength=1.3), 66),
        (Scenario(5, 1, coupling="ac", pump_per_min=66, pump_strength=1.3), 66),
        (Scenario(4, 1, coupling="narrow"), 100),
    ],
    ids=["a former pump's rate, load cells", "a former pump's rate, strip", "the rate of steps"],
)
def test_the_next_patient_is_not_held_against_the_last_ones_arrest(first, rate_bpm):
    died = simulate(replace(first, episodes=(Episode("asystole", 70), Episode("away", 130))), 170).samples
    second = replace(first, seed=first.seed + 500, heart_rate_bpm=rate_bpm, variability=0.02, pump_per_min=None)
    came = simulate(replace(second, episodes=(Episode("away", 0, 190),)), 300).samples[:, 17_000:]
    came += died[:, -300:].mean(1, keepdims=True) - came[:, :300].mean(1, keepdims=True)  # the same empty bed
    out = Chain("bed", StageSettings()).push(Chunk("bed", "stream", 0, 100.0, np.hstack([died, came]), 0.0, True))
    rates = [vitals.heart_rate_bpm for vitals in only(Vitals, out, 230)]
    assert rates == pytest.approx([rate_bpm] * len(rates), rel=0.1)


@pytest.mark.parametrize("seed", [0, 2])
def test_a_worn_pump_does_not_succeed_the_heart_of_a_patient_who_is_turned_twice(seed):
    turns = Episode("movement", 100, 6), Episode("movement", 150, 6)
    scenario = Scenario(seed, episodes=(Episode("worn_pump", value=0.4), Episode("asystole", 70), *turns))
    assert changes(only(Alarm, cared_for(scenario, 240))) == [("vitals_lost", "raised")]


def test_steps_after_a_convulsion_and_compressions_are_no_next_patient():
    events = ("arrest", 70), ("movement", 77, 6), ("compressions", 125, 30), ("footsteps", 160, 80)
    scenario = Scenario(2, 1, coupling="ac", episodes=tuple(Episode(*event) for event in events))
    assert [alarm.state for alarm in only(Alarm, cared_for(scenario, 240)) if alarm.kind == "vitals_lost"] == ["raised"]


@pytest.mark.parametrize("seed", [8, 9, 19])
def test_a_heart_that_returns_at_the_rate_of_steps_need_not_follow_breathing_that_the_sensor_cannot_show(seed):
    scenario = Scenario(seed, 1, coupling="narrow", heart_rate_bpm=95, episodes=(Episode("asystole", 70, 70),))
    assert changes(only(Alarm, cared_for(scenario, 220))) == [("vitals_lost", "raised"), ("vitals_lost", "cleared")]


@pytest.mark.parametrize("seed", [4, 14, 28])
def test_the_heart_is_found_when_a_worn_pump_that_passed_for_it_stops_on_a_sensor_that_shows_no_breathing(seed):
    out = cared_for(Scenario(seed, 1, coupling="narrow", episodes=(Episode("worn_pump", 0, 80, 2),)), 180)
    assert only(Vitals, out)[-1].heart_rate_bpm


@pytest.mark.parametrize("seed", [3, 7])
def test_a_fast_machine_behind_a_living_heart_is_no_tachycardia(seed):
    scenario = Scenario(seed, pump_per_min=140, pump_strength=0.5, episodes=(Episode("asystole", 70),))
    assert changes(only(Alarm, cared_for(scenario, 110))) == [("vitals_lost", "raised")]


@pytest.mark.parametrize("seed", range(3))
def test_a_ventilators_valves_are_no_slow_heart(seed):
    clicks = np.zeros((4, 15_000))
    valve = Shapes(np.random.default_rng(seed), 4, narrow=False)
    for at_s in (breath_s + after_s for breath_s in range(1, 145, 4) for after_s in (0, 1.45)):
        valve.add(clicks, 100 * at_s, 100, 0.6 * HEARTBEAT_RMS * np.eye(VARIANTS)[USUAL])
    samples = simulate(Scenario(seed, breaths_per_min=15, episodes=(Episode("asystole", 70),)), 150).samples + clicks
    chain = Chain("bed", StageSettings())
    out = chain.push(Chunk("bed", "stream", 0, 100.0, samples, 0.0, True))
    assert [(alarm.kind, alarm.time_s <= 100) for alarm in only(Alarm, out)] == [("vitals_lost", True)]
    assert only(Ibi, out, 72) == []


def test_a_paced_heart_is_known_by_its_rate_after_a_turn(shared):
    scenario = Scenario(0, movements_per_hour=20, episodes=(Episode("paced"),))
    sender, chain = SimulatedSensor("bed", scenario), Chain("bed", StageSettings())
    sender.source = RealBeatsBed(scenario, shared)
    vitals = only(Vitals, [message for chunk in sender.chunks(900, chunk_s=30) for message in chain.push(chunk)])
    assert np.mean([each.heart_rate_bpm is not None for each in vitals]) > 0.9


@pytest.mark.parametrize("method", ["clie", "template", "energy", "cepstrum"])
def test_a_published_method_tells_of_an_arrest_under_a_ventilator(method):
    assert ward_events.play("arrest, ventilated", "load cells", 1, method).faults == []


def test_the_filter_bank_does_too_though_it_rings_on_after_the_last_beat():
    assert ward_events.play("arrest, ventilated", "load cells", 1, "filterbank").delay_s < 35


def cared_for(scenario, seconds, care=None, from_s=0):
    chain, out = Chain("bed", StageSettings()), []
    for chunk in SimulatedSensor("bed", scenario).chunks(seconds):
        if care and chunk.stamp_s >= from_s:
            for stage in chain.stages.values():
                stage.care = care
        out += chain.push(chunk)
    return out


@pytest.mark.parametrize(
    ("kind", "words"), [("asystole", "although the chest still moves"), ("arrest", "and no breath for|or breathing")]
)
def test_the_alert_says_which_signs_are_missing(kind, words):
    out = cared_for(Scenario(1, episodes=(Episode(kind, 62),)), 90)
    (alert,) = only(Alarm, out)
    assert any(each in alert.text for each in words.split("|"))
    assert only(Vitals, out)[-1].no_heart_rate_reason == "no_heartbeat"


def test_a_last_breath_after_the_last_beat_is_not_told_as_breathing():
    (alert,) = only(Alarm, cared_for(ward_events.scenario_of(ward_events.EVENTS["arrest"], "load cells", 0)[0], 95))
    assert "The chest last moved" in alert.text


def test_a_slow_pump_whose_strokes_hide_the_loss_from_second_to_second_hides_no_arrest():
    scenario = Scenario(7026, pump_per_min=35, pump_strength=0.9, episodes=(Episode("asystole", 64),))
    assert changes(only(Alarm, cared_for(scenario, 100))) == [("vitals_lost", "raised")]


@pytest.mark.parametrize("seed", [0, 2], ids=["followed all along", "followed after the arrest"])
def test_a_pump_that_a_published_method_follows_hides_no_arrest(seed):
    assert ward_events.play("arrest, ventilated, pump", "load cells", seed, "clie").delay_s < 30


def test_a_pump_far_stronger_than_the_heart_hides_no_arrest_under_a_ventilator():
    scenario = Scenario(7, heart_rate_bpm=80, pump_per_min=60, pump_strength=2, episodes=(Episode("asystole", 70),))
    assert changes(only(Alarm, cared_for(scenario, 100), 70)) == [("vitals_lost", "raised")]


@pytest.mark.parametrize("seed", [1, 6, 18])
def test_a_racing_heart_that_keeps_time_is_not_taken_for_a_machine(seed):
    assert ward_events.play("rate 200", "strip", seed).faults == []


@pytest.mark.parametrize("seed", [12, 15])
def test_fast_fibrillation_is_not_taken_for_a_tremor_over_the_old_rhythm(seed):
    assert ward_events.play("fibrillation at 155", "strip", seed).faults == []


def test_the_end_of_a_tapping_foot_that_passed_for_the_heart_is_no_arrest():
    assert only(Alarm, cared_for(restless_patient(3039), 960)) == []


def restless(seed, *episodes, **changed):
    return replace(restless_patient(seed), episodes=episodes, **changed)


@pytest.mark.parametrize(("seed", "strength"), [(7008, 1.38), (7026, 0.57), (7029, 1.06), (7049, 1.3), (7042, 0.84)])
def test_a_restless_patients_foot_raises_nothing_as_it_begins_or_ends(seed, strength):
    assert changes(cared_for(restless(seed, Episode("tapping", 60, 115, strength)), 220)) == []


@pytest.mark.parametrize(("name", "memory"), [("rate 150", "former"), ("arrest, ventilated, visitor", "absence")])
def test_a_bed_that_is_restored_amid_an_emergency_continues_bit_for_bit(name, memory):
    scenario = ward_events.scenario_of(ward_events.EVENTS[name], "strip", 1)[0]
    chain, out, remembered = Chain("bed", StageSettings()), [], False
    for chunk in SimulatedSensor("bed", scenario).chunks(100):
        out += chain.push(chunk)
        score = chain.stages[topics.SELECTED]
        score.restore(score.save())
        remembered |= bool(score._estimator and getattr(score._estimator.state, memory))
    assert remembered
    assert only(Vitals, out) == only(Vitals, cared_for(scenario, 100))


@pytest.mark.parametrize(
    ("seed", "rhythm"),
    [
        (7006, [Episode("heart_rate", 60, value=155.66)]),
        (7055, [Episode("heart_rate", 60, value=177), Episode("fibrillation", 60, value=0.18)]),
    ],
)
def test_a_racing_heart_on_a_sensor_that_shows_no_breathing_is_believed_after_a_turn(seed, rhythm):
    scenario = restless(seed, Episode("movement", 57, 5), *rhythm, movements_per_hour=0)
    assert changes(cared_for(scenario, 100)) == [("heart_rate_high", "raised")]


def test_a_turn_that_the_filter_stage_overlooks_is_no_arrest():
    assert changes(cared_for(restless_patient(5169), 1650)) == []


def test_the_end_of_a_tremor_that_had_hidden_the_heart_is_no_arrest():
    assert changes(cared_for(restless_patient(8018), 2630)) == []


def test_breathing_that_is_too_faint_to_count_is_no_apnoea():
    assert changes(cared_for(restless_patient(5090), 1000)) == []


def test_the_calm_after_a_twitch_is_no_arrest():
    assert only(Alarm, cared_for(restless_patient(4002), 2140)) == []


def test_a_patient_whose_heart_is_heard_after_a_turn_has_not_left():
    assert changes(cared_for(restless_patient(40078), 1530)) == []


@pytest.mark.parametrize(("seed", "seconds"), [(50147, 1600), (50273, 1740)])
def test_a_beat_whose_late_waves_are_strong_in_a_new_posture_is_not_split(seed, seconds):
    assert ("heart_rate_high", "raised") not in changes(cared_for(restless_patient(seed), seconds))


def test_a_roll_onto_a_sensor_that_bore_little_is_no_exit():
    load, scale = Load(usual=[1780, 1850, 1240, 1900], weighs=True), Scale([7, 7, 0, 7], breath_depth=66)
    assert load.verdict(scale, [1580, 1390, 1860, 1600]) == "there"
    assert load.verdict(scale, [1200, 1200, 1200, 1200]) == "gone"


def test_a_fit_never_reads_still_and_says_why_there_is_no_rate():
    during = only(Vitals, cared_for(Scenario(2, episodes=(Episode("fit", 50),)), 150), 80)
    assert {(v.state, v.heart_rate_bpm, v.no_heart_rate_reason) for v in during} == {("moving", None, "shaking")}


def test_a_new_stay_has_none_of_the_last_patients_beats():
    scenario = Scenario(3, heart_rate_bpm=60, episodes=(Episode("heart_rate", 97, value=90),))
    out = cared_for(scenario, 150, Care(stay="next"), 100)
    rates = [vitals.heart_rate_bpm for vitals in only(Vitals, out, 101) if vitals.heart_rate_bpm]
    assert len(rates) > 5
    assert rates == pytest.approx([90] * len(rates), abs=6)
    assert [hrv.sdnn_ms for hrv in only(Hrv, out, 101, 125)] == [None, None]


@pytest.mark.parametrize("admitted_s", [58, 63, 68, 85])
@pytest.mark.parametrize(("kind", "alert"), [("asystole", "vitals_lost"), ("apnoea", "respiration_low")])
def test_a_new_stay_hides_no_emergency(kind, alert, admitted_s):
    out = cared_for(Scenario(4, episodes=(Episode(kind, 60),)), 100, Care(stay="next"), admitted_s)
    last = only(Alarm, out)[-1]
    assert (last.kind, last.state, last.stay) == (alert, "raised", "next")


@pytest.mark.parametrize(("seed", "channels"), [(8, 4), (3, 1)])
def test_no_pair_of_simulated_pumps_gives_an_interval(seed, channels):
    random = np.random.default_rng(seed)
    empty = Scenario(seed, channels, coupling="dc" if channels > 1 else "ac", noise=0.1, coloured_noise=0.1)
    pumps = [
        replace(empty, seed=each, pump_per_min=random.uniform(40, 110), pump_strength=random.uniform(0.4, 1.2))
        for each in (seed, seed + 1000)
    ]
    samples = sum(simulate(replace(pump, episodes=(Episode("away"),)), 180).samples for pump in pumps)
    assert len(wardbeat.analyze(samples.T, rate_hz=100).ibis) == 0


@pytest.mark.parametrize(("cutoff_hz", "seed"), [(6, 0), (12, 1)])
def test_noise_behind_a_sensors_own_low_pass_gives_no_interval(cutoff_hz, seed):
    noise = sosfilt(butter(8, cutoff_hz, fs=100, output="sos"), np.random.default_rng(seed).normal(0, 20, 90_000))
    assert len(wardbeat.analyze(2000 + noise, rate_hz=100).ibis) == 0


def test_two_pumps_in_an_empty_bed_give_no_interval(shared):
    assert len(wardbeat.analyze(shared / "exports" / "two-pumps.edf").ibis) == 0
