"""Is this a heart? Every method's rhythms are judged here, by two questions.

`is_lifelike` asks what the rhythm is like. A heart breathes, or its intervals remember each other, or its beats change
shape. A machine, a foot and a tremor do not.

`came_with_patient` asks how it came. A heart is the source that came with the patient: one that joins it, outlasts it
or begins in a bed that nobody entered is a disturbance, however well it repeats.

The limits lie between what the reference recordings show of hearts, and staged and simulated disturbances of
themselves. See docs/vitals.md.
"""

from typing import Literal, NamedTuple

Timing = Literal[
    "patterned",  # a cycle of uneven strokes that repeats like a clock, as a ventilator's valves do
    "exact",  # like a clock
    "steady",  # with a little jitter that does not add up
    "free",
]
# How a rhythm stands to a heart that has gone unheard.
Origin = Literal[
    "unknown",
    "beside_heart",  # it was there while that still beat
    "beside_doubtful",  # the same, but what was followed never swayed as a heart does, and no breathing could prove it
    "same_beat",  # it has that heart's beat, in shape and size
    "same_pace",  # that heart was paced, and it has just its rate
    "in_its_place",  # it came as the bed grew quieter, which a foot does not bring about
    "after_silence",  # it came to a bed that had fallen quiet
    "after_handling",  # the same, but the bed may have been given to the next patient since
]

PURE_TONE = 0.85  # of a cycle's power in one harmonic. Fast hearts reach about 0.7, a tremor or a fit 0.9.
RACING_TONE = 0.95  # for a rhythm that `races`: beats that ring for long run together into nearly one tone
LEAST_SPREAD = 0.009  # of the intervals, as a share: less can be a motor that slows
WIDE_SPREAD = 0.05  # more than a worn machine has
TREMOR_SPREAD = 0.08  # more than a tremor has. On a narrow sensor, a fast fibrillation is nearly a pure tone too.
IRREGULAR_SPREAD = 0.12  # more than a foot has
# In standard errors.
SOME_MEMORY, CLEAR_MEMORY, SURE_MEMORY = 1.5, 3.0, 4.0  # the last holds up to being tried for hours
SHAPE_CHANGES = 3.0
SURELY_BREATH, MAYBE_BREATH = 1e-4, 0.02
# How much the beats differ in size: as a share of it, and over what the background would cause.
SWELL_SCATTER, SWELL = 0.08, 1.5  # a sound pump's strokes differ by less
UNIFORM_SCATTER, UNIFORM_SWELL = 0.05, 0.7  # no heart's are as alike; the beating of two motors is
# A heart's seldom differ by more without a reason that shows. And since a beat's changes of shape count as background,
# only a rigid shape can differ by far more than that.
KNOCKS = ((0.14, 2.3), (SWELL_SCATTER, 3.5))
SLOWEST_FOOT_BPM = 85
FOOT_SPREAD = (0.03, 0.06)

# A rate within this share of the known one goes on from it.
SAME_RATE = 0.2
# Strengths, as a share of the usual level in this posture.
JOINED = 1.3  # above the most that the same beats could give at the new rate, ringing into each other
ARISEN = 1.4  # in a bed with no known heart
REMNANT = 0.6
REMNANT_ENERGY = 0.4  # of each stroke, as a share of a known beat's
WEAKER_ENERGY = 0.7  # the same for a clocklike rhythm: a pacemaker's beats are as strong as the heart's own
WEAKER = 0.8  # in power: a living heart's own varies by this much
SAME_PUMP = 0.05  # of its rate
SLOWEST_PACED_BPM = 48  # pacemakers are set to 50 or more
FASTEST_PUMP_BPM = 130  # a faster rhythm may be a weak tachycardia, which must not be hidden
COMPRESSIONS_BPM = (80, 150)  # taught at 100-120
COMPRESSIONS = 1.6  # hands push far harder than a heart


class Clues(NamedTuple):
    """What a rhythm is like. A method that cannot measure a clue leaves it at its default."""

    breathing: bool
    timing: Timing
    rate_bpm: float = 0.0
    spread: float = WIDE_SPREAD
    memory: float = 0.0  # how clearly intervals and sizes wax and wane over several beats, in standard errors
    size_scatter: float = 0.0  # as a share of the beats' size
    swell: float = 0.0  # that scatter, over what the background would cause
    shape_change: float = 0.0  # in standard errors
    breath_chance: float = 1.0  # that the beats' size would follow the breathing this well by accident
    tone: float = 0.0
    wary: bool = False  # a machine was heard here, or this sensor should show breathing
    origin: Origin = "unknown"

    @property
    def follows_breath(self) -> bool:
        return self.breath_chance < SURELY_BREATH

    @property
    def changes_shape(self) -> bool:
        return self.shape_change >= SHAPE_CHANGES


def is_knocking(clues: Clues) -> bool:
    """One rigid shape at ever different strengths, with no memory: footsteps, a tapping foot or a worn pump."""
    rigid = not clues.changes_shape and clues.spread < IRREGULAR_SPREAD
    random = clues.breath_chance > MAYBE_BREATH and clues.memory < (SURE_MEMORY if clues.wary else CLEAR_MEMORY)
    uneven = any(clues.size_scatter > scatter and clues.swell > swell for scatter, swell in KNOCKS)
    return rigid and ((random and uneven) or _taps(clues))


def _taps(clues: Clues) -> bool:
    """A racing heart keeps better time than a foot, or fibrillates. This shows even with a heart in the background."""
    least, most = FOOT_SPREAD
    jitters = least < clues.spread < most and clues.memory < CLEAR_MEMORY and not clues.follows_breath
    may_be_foot = clues.rate_bpm > FASTEST_PUMP_BPM and clues.origin != "in_its_place"
    return jitters and may_be_foot and clues.size_scatter > KNOCKS[0][0]


def is_mechanical(clues: Clues) -> bool:
    """Whether a rhythm that is not lifelike has shown itself a machine, and not merely too little of anything."""
    return (
        clues.timing in ("patterned", "exact") or is_knocking(clues) or clues.spread < LEAST_SPREAD or clues.memory < 0
    )


def is_lifelike(clues: Clues) -> bool:
    """The more a rhythm is like a machine's, the more it has to show."""
    if clues.timing == "patterned":
        return False
    if clues.origin == "beside_doubtful" and not clues.breathing:
        return clues.timing == "free" and clues.memory > SURE_MEMORY
    if clues.origin in ("beside_heart", "beside_doubtful"):  # unless what was followed before was the disturbance
        return clues.follows_breath and clues.timing != "exact"
    if clues.follows_breath or (clues.origin in ("same_beat", "same_pace") and clues.breathing):
        return True
    nobody_new = clues.origin == "after_handling" and clues.wary and not clues.breathing  # a next patient breathes
    if (clues.origin == "after_silence" or nobody_new) and _may_be_helpers(clues):
        return False
    # A slow heart has too few beats to show that they follow the breathing.
    knocking = is_knocking(clues) and (not clues.breathing or clues.rate_bpm > SLOWEST_FOOT_BPM)
    if knocking or (clues.tone > (RACING_TONE if races(clues) else PURE_TONE) and clues.spread < TREMOR_SPREAD):
        return False
    return _lives_beside_breathing(clues) if clues.breathing else _lives_without_breathing(clues)


def _may_be_helpers(clues: Clues) -> bool:
    """Feet and hands come to a patient whose heart has stopped, so a rhythm at their rate has to prove itself."""
    if clues.changes_shape or clues.spread > TREMOR_SPREAD or not SLOWEST_FOOT_BPM < clues.rate_bpm < FASTEST_PUMP_BPM:
        return False
    ignores_breath = (clues.breathing or clues.wary) and clues.breath_chance > MAYBE_BREATH  # some sensors show none
    return clues.memory < SURE_MEMORY or (clues.swell > KNOCKS[0][1] and ignores_breath)


def races(clues: Clues) -> bool:
    """A tachycardia can keep time like a clock. No pump is so fast."""
    return clues.breathing and clues.rate_bpm > FASTEST_PUMP_BPM and clues.timing in ("exact", "steady")


def _lives_beside_breathing(clues: Clues) -> bool:
    swells = clues.swell > SWELL and clues.size_scatter > SWELL_SCATTER
    fast = races(clues) or (clues.rate_bpm > FASTEST_PUMP_BPM and clues.memory > SURE_MEMORY)
    return clues.timing == "free" or clues.changes_shape or swells or fast


def _lives_without_breathing(clues: Clues) -> bool:
    """Two motors beat against each other, which gives their strokes a memory and a changing shape."""
    alike = 0 < clues.size_scatter < UNIFORM_SCATTER
    if clues.timing == "exact":
        return clues.changes_shape and clues.memory > SOME_MEMORY and not alike
    if alike and clues.swell < UNIFORM_SWELL:
        return clues.changes_shape
    suspect = clues.wary or clues.timing == "steady"
    sways = clues.memory > SURE_MEMORY if suspect else clues.memory > SOME_MEMORY or clues.rate_bpm > FASTEST_PUMP_BPM
    return clues.changes_shape or (sways and clues.spread > LEAST_SPREAD) or clues.spread >= WIDE_SPREAD


class Arrival(NamedTuple):
    """How a rhythm stands to what was in the bed before it, in the same posture."""

    rate_bpm: float
    strength: float
    clocklike: bool
    breathing: bool  # matters only for a clocklike rhythm, and where no heart is known
    known_bpm: float | None  # of the heart that was followed
    usual_bpm: float  # its rate when it had the usual level
    known_clocklike: bool
    vanished: bool  # that heart faded from a still bed
    former_bpm: float = 0.0  # of the heart before the last turn
    remnant_bpm: float = 0.0  # of what was found to have outlasted the heart
    metronome: bool = False  # it has kept one rate for long, and its method cannot tell a pump from a paced heart
    same_beat: bool = False  # as the known heart's, in shape and size. Only a method with a template can tell.


def has_leapt(rate_bpm: float, from_bpm: float | None) -> bool:
    """A heart can keep time and grow fainter, but then it does not change its rate by so much."""
    return bool(from_bpm and abs(rate_bpm / from_bpm - 1) > SAME_RATE / 2)


def may_be_remnant(rhythm: Arrival) -> bool:
    """Whether a livelier heart has given way to a weaker rhythm that keeps time, as a pump that outlasts it would."""
    if not rhythm.clocklike or rhythm.known_clocklike or rhythm.known_bpm is None or rhythm.same_beat:
        return False
    weaker = WEAKER if has_leapt(rhythm.rate_bpm, rhythm.usual_bpm) else WEAKER_ENERGY
    return rhythm.rate_bpm < FASTEST_PUMP_BPM and rhythm.strength**2 < weaker


def is_remnant(rhythm: Arrival) -> bool:
    """A pacemaker can take over too, but it is not slow, its beats are no weaker, and its patient goes on breathing."""
    power = rhythm.strength**2
    if power < WEAKER and abs(rhythm.rate_bpm - rhythm.remnant_bpm) < SAME_PUMP * rhythm.remnant_bpm:
        return True
    if rhythm.metronome and power < WEAKER_ENERGY:  # the heart beat beside it, unheard, and took its power along
        return True
    if not may_be_remnant(rhythm):
        return False
    full_beats = power >= WEAKER * min(rhythm.rate_bpm / rhythm.usual_bpm, 1)
    return not (rhythm.breathing and rhythm.rate_bpm > SLOWEST_PACED_BPM and full_beats)


def came_with_patient(rhythm: Arrival) -> bool:
    if is_remnant(rhythm):
        return False
    if rhythm.known_bpm is None:
        return rhythm.breathing or rhythm.strength < ARISEN
    slowest, fastest = COMPRESSIONS_BPM
    if rhythm.vanished and rhythm.strength > COMPRESSIONS and slowest <= rhythm.rate_bpm <= fastest:
        return False
    speed, power = rhythm.rate_bpm / rhythm.known_bpm, rhythm.strength**2
    may_be_pump = rhythm.rate_bpm < FASTEST_PUMP_BPM
    if abs(speed - 1) <= SAME_RATE:
        return True
    if rhythm.strength > 1 and abs(rhythm.rate_bpm / rhythm.usual_bpm - 1) <= SAME_RATE:
        return True  # the known rate itself may have been led astray by the disturbance
    if speed < 1 and not rhythm.clocklike and abs(rhythm.rate_bpm - rhythm.former_bpm) <= SAME_RATE * rhythm.former_bpm:
        return True  # and so may all that was learnt since a turn
    joined = rhythm.strength > JOINED * max(rhythm.rate_bpm / rhythm.usual_bpm, 1) and not rhythm.vanished
    return not (joined or (may_be_pump and rhythm.strength < REMNANT and power < REMNANT_ENERGY * speed))
