"""The counter's kernels against plain numpy. Places and lengths are in samples."""

from functools import cache
from itertools import combinations, pairwise
from unittest.mock import patch

import numpy as np
import pytest
from scipy import special, stats

from benchmarks.fit_methods import selected
from wardbeat.pipeline.score.tracker import TrackerEstimator, matching
from wardbeat.pipeline.score.tracker.counting import beats, counter, prior, quality, sequence, timing
from wardbeat.pipeline.score.tracker.counting.sequence import (
    AT,
    BEAT,
    BLOCKED,
    NOISE,
    OWN_SIZE,
    ROWS,
    SHAPE,
    SIZE,
    Span,
)
from wardbeat.pipeline.score.tracker.counting.templates import LEAD, LENGTH, NORMAL, SECOND
from wardbeat.simulator import Episode, Scenario, simulate

RECENT = np.array(
    [[80, 84, 78, 52, 110, 82, 79], [0, 0, 0, 0, 1, 0, 0], [0, 0, 0, 1, 0, 0, 0], [1, 1, 0.5, 1, 1, 1, 1]], np.float32
)


@cache
def worked():
    """What the counter had and found in its last excerpt of a bed with trigeminy."""
    bed = simulate(Scenario(44, heart_rate_bpm=72, episodes=(Episode("bigeminy", 20, value=4),)), 50)
    tracker = TrackerEstimator(4)
    with patch.object(counter, "find", wraps=beats.find) as find:
        for message in selected(bed.samples, 100)[:-2]:
            tracker.push(message.frame, message.signal)
    padded, matcher, *_ = arguments = find.call_args.args
    return padded, matcher, beats.find(*arguments)


def test_echoes_are_the_cross_correlations_and_the_delay_is_between_the_onsets():
    found = worked()[1].templates
    white = found.white.astype(float)
    np.testing.assert_allclose(found.energy, (white**2).sum((1, 2)), rtol=1e-5)
    for a, b in np.ndindex(2, 2):
        expected = sum(
            np.correlate(one, other, "full")[LENGTH - 1 :] for one, other in zip(*white[[a, b]], strict=True)
        )
        np.testing.assert_allclose(found.echoes[a, b, :LENGTH], expected / found.energy[b], atol=1e-5)
    power = (white**2).sum(1)
    summed = np.maximum(power - 0.15 * power.max(1, keepdims=True), 0).cumsum(1)
    first_half = np.diff(np.minimum(summed / summed[:, -1:], 0.5), prepend=0)
    assert found.delay == pytest.approx(np.diff(2 * first_half @ np.arange(LENGTH))[0], abs=1e-3)


def test_candidates_are_the_peaks_of_both_templates_in_order_and_noisier_in_a_burst():
    padded, matcher, _ = worked()
    white, energy = matching.filtered(padded.signal, matcher.taps), matcher.templates.energy
    peaks = [matching.candidates(white, padded.clear, template)[0] for template in matcher.templates.white]
    table = beats._merged(*peaks, Span(0.0, 0.0, 0.0, False, 0.0), (0.0, 0.0, 0.0))
    expected = np.hstack([[p[matching.AT] + LEAD, 0 * p[0] + shape, p[matching.SIZE]] for shape, p in enumerate(peaks)])
    np.testing.assert_allclose(table[: SIZE + 1], expected[:, expected[0].argsort()])

    power = (white.astype(float) ** 2).sum(0)
    usual, own = 0.3 * power.mean(), energy[table[SHAPE].astype(int)]
    around = (
        np.array([power[int(at) - LEAD :][:LENGTH].sum() for at in table[AT]]) - table[SIZE].clip(max=1.5) ** 2 * own
    )
    noise = np.sqrt(matcher.variance / own) * np.maximum(around / (1.8 * LENGTH * usual), 1)
    kept = (table[SIZE] > np.where(table[SHAPE], noise, 0.1)) | (np.arange(len(noise)) == 0)
    found, mean_power = beats._with_noise(table.copy(), white, padded.clear, energy, (matcher.variance, usual))
    np.testing.assert_allclose(found[[AT, NOISE]], [table[AT, kept], noise[kept]], rtol=1e-4)
    assert found[BLOCKED].tolist() == [np.sum(~padded.clear[: int(at)]) for at in found[AT]]
    assert mean_power == pytest.approx(power.sum() / padded.clear.sum(), rel=1e-4)


def test_no_candidate_comes_too_soon_after_the_anchor():
    normal, second = np.zeros((2, matching.SIZE + 1, 2))
    normal[matching.AT], second[matching.AT] = np.array([[129, 180], [90, 130]]) - LEAD
    table = beats._merged(normal, second, Span(0.0, 30.0, 0.0, True, 0.0), (100.0, 0.0, 1.0))
    assert table[[AT, SHAPE]].tolist() == [[100, 130, 180], [NORMAL, SECOND, NORMAL]]


@pytest.mark.parametrize("share", [0.1, 0.35, 0.8])
def test_the_weighted_quantile(share):
    values, weights = np.random.default_rng(0).random((2, 30))
    assert prior._quantile(values, weights, share) == np.quantile(values, share, weights=weights, method="inverted_cdf")


def test_the_prior_is_the_recent_intervals_and_a_little_of_everything():
    expected, grid = prior.expect(RECENT), np.arange(prior._BINS) * prior.BIN
    logs, weights = np.log(RECENT[prior.LENGTH] / prior.SHORTEST), RECENT[prior.WEIGHT] * 0.96 ** np.arange(7)[::-1]
    plain = RECENT[prior.FROM_SHAPE] + RECENT[prior.TO_SHAPE] == 0
    seen = weights[plain] @ stats.t.pdf(grid, 3, logs[plain, None], 0.05)
    anything = stats.t.pdf(grid, 3, np.log(expected.base / prior.SHORTEST), 0.5)
    second_share = (weights[3] + 0.3) / (weights[plain].sum() + weights[3] + 1)
    assert (expected.base, expected.second_share) == pytest.approx((79, second_share))
    density = (1 - second_share) * (seen + 3 * anything) / (weights[plain].sum() + 3)
    np.testing.assert_allclose(expected.density[NORMAL, NORMAL], density, rtol=1e-3)
    early = stats.t.pdf(grid, 3, np.log(expected.base / prior.SHORTEST) - 0.45, 0.17)
    premature = second_share * (weights[3] * stats.t.pdf(grid, 3, logs[3], 0.05) + 3 * early) / (weights[3] + 3)
    np.testing.assert_allclose(expected.density[NORMAL, SECOND], premature, rtol=1e-3)
    pairs = weights[[1, 2, 6]].sum()  # of plain intervals, which are all alike
    assert expected.near_last == pytest.approx(0.85 * ((pairs + 1) / (pairs + 2)) ** 2)


@pytest.mark.parametrize(
    ("shape", "size", "expected", "scatter"), [(NORMAL, 0.7, 0.8**0.6, 0.18), (SECOND, 0.5, 0.8, 0.25)]
)
def test_the_odds_of_a_beat_are_those_of_its_size_against_noise(shape, size, expected, scatter):
    odds = stats.norm.logpdf(size, expected, np.hypot(0.3, scatter)) - stats.norm.logpdf(size, 0, 0.3)
    assert sequence._log_odds(size, 0.3, float(shape), 0.8) == pytest.approx(odds)


def test_an_interval_has_the_density_of_the_prior_at_its_length():
    expected, table = prior.expect(RECENT), np.zeros((ROWS, 2))
    table[AT, 1] = 75.3
    density = np.interp(np.log(75.3 / prior.SHORTEST) / prior.BIN, range(prior._BINS), expected.density[NORMAL, NORMAL])
    assert sequence._interval(table, expected, 0, 1)[0] == pytest.approx(density)


def weight_of(row, table, echoes, expected, span):
    """Of one row of beats, multiplied out interval by interval."""
    at, weight, last = table[AT], 1.0, span.last_length
    for j, i in pairwise(row):
        length = at[i] - at[j]
        alone, linked = sequence._interval(table, expected, j, i)
        near = stats.t.pdf(2 * (length - last) / (length + last), 3, scale=expected.step)
        if table[SHAPE, j] == SECOND:
            near = stats.t.pdf((length + last - 2 * expected.base) / length, 3, scale=0.1)
        echo = np.interp(length, np.arange(LENGTH + 1), echoes[int(table[SHAPE, j]), int(table[SHAPE, i])])
        size = table[SIZE, i] - table[SIZE, j] * echo
        odds = np.exp(sequence._log_odds(size, table[NOISE, i], table[SHAPE, i], length / span.filling))
        weight *= ((1 - linked) * alone + linked * (near if last else alone)) * 6 / length * odds
        weight *= length >= span.shortest
        last = length * (table[SHAPE, j] == NORMAL)
    return weight * np.exp(-np.clip(3 * ((span.end - at[row[-1]]) / expected.base - 1.2), 0, 7))


def test_the_chance_of_a_beat_is_its_share_of_all_rows():
    table = np.zeros((ROWS, 8))
    table[AT], table[SHAPE] = [50, 103, 126, 137, 190, 211, 220, 293], [0, 1, 0, 0, 1, 0, 0, 0]
    table[SIZE], table[NOISE] = [1, 0.9, 0.6, 0.5, 0.7, 0.7, 0.8, 0.9], 0.35
    given = table, worked()[1].templates.echoes, prior.expect(RECENT), Span(340.0, prior.SHORTEST, 80.0, True, 79.0)
    rows = [(0, *rest) for count in range(8) for rest in combinations(range(1, 8), count)]
    weights = np.array([weight_of(row, *given) for row in rows])
    path = sequence.decode(*given)
    chances = [weights[[i in row for row in rows]].sum() / weights.sum() for i in range(8)]
    np.testing.assert_allclose(table[BEAT], chances, atol=2e-3)
    assert tuple(path) == rows[weights.argmax()]


def test_a_beat_is_timed_without_its_neighbours_and_pulled_towards_their_middle():
    _, matcher, found = worked()
    row, given = found.table[:, found.path], matcher.templates
    slope = np.interp(row[AT], np.arange(len(found.leftover)), np.gradient(found.leftover))
    shift = (slope / (2 * (1 - given.echoes[NORMAL, NORMAL, 1]) * row[OWN_SIZE].clip(0.5))).clip(-1.5, 1.5)
    raw = row[AT] + np.where(row[SHAPE], given.delay, shift)
    away = raw[1:-1] - (raw[:-2] + raw[2:]) / 2
    sways = np.r_[np.nan, np.where((abs(away) < 8) & (row[SHAPE, :-2] + row[SHAPE, 2:] == 0), away, np.nan), np.nan]
    assert row[SHAPE].any()
    assert np.isfinite(sways).any()
    np.testing.assert_allclose(timing.refine(found, given, 0.2), [raw - 0.2 * np.nan_to_num(sways), sways], atol=1e-6)


def test_agreement_is_at_the_commonest_delay():
    places, others = np.array([100.0, 180, 215, 265, 340]), np.array([112.0, 193, 250, 276, 352])
    agrees, share, delay = timing.agreement(places, others)
    assert agrees.tolist() == (abs(places[:, None] + 12 - others) < 4).any(1).tolist()
    assert (share, delay) == pytest.approx((5 / 6, 12))


@pytest.mark.parametrize(("size", "near_last", "halved"), [(0.5, 0.8, True), (0.95, 0.8, False), (0.5, 0.1, False)])
def test_a_small_wave_midway_between_the_beats_of_a_steady_heart_is_no_beat(size, near_last, halved):
    row = np.zeros((ROWS, 5))
    row[AT], row[OWN_SIZE] = [0, 96, 144, 192, 288], [1, 1, size, 1, 1]
    found = timing.halves(row, np.array([1.0, 1, 0, 1, 1]), near_last)
    assert found.tolist() == [False, False, halved, halved, False]


@pytest.mark.parametrize(("model_has_it", "halved"), [(0.0, True), (1.0, False)])
def test_a_larger_wave_is_no_beat_only_if_the_model_passes_it_over(model_has_it, halved):
    row = np.zeros((ROWS, 3))
    row[AT], row[OWN_SIZE] = [0, 48, 96], [1, (timing._WAVE_SIZE + timing._EXTRA_SIZE) / 2, 1]
    assert timing.halves(row, np.array([1.0, model_has_it, 1.0]), 0.8).tolist() == [False, halved, halved]


def test_the_clues_of_an_interval():
    found = worked()[2]
    row, rows = found.table[:, found.path], np.zeros((len(found.path), len(quality.CLUES)))
    quality._describe(found, np.ones(len(rows)), 80.0, 85.0, 90.0, rows)
    lengths, spans = np.diff(row[AT]), list(pairwise(row[AT].astype(int)))
    power = (found.white_rest.astype(float) ** 2).sum(0)
    around = np.array([power[at - 15 : at + 15].mean() for at in row[AT].astype(int)])
    at, shapes, sizes = found.table[[AT, SHAPE, SIZE]]
    near = (abs(at - row[AT, :, None]) < prior.SHORTEST) & (shapes == row[SHAPE, :, None]) & (at != row[AT, :, None])
    rivals = ((near * sizes).max(1) / row[SIZE].clip(0.1)).clip(max=1.5)
    squares = np.pad(found.leftover**2, 80)
    noise = np.sqrt([squares[start : end + 160].mean() for start, end in spans])
    left = np.array([found.rest[:, at - 15 : at + 15].ravel() for at in row[AT].astype(int)], float)
    alike = left @ left.T / np.outer(*2 * [np.linalg.norm(left, axis=1)])
    expected = {
        "like_last": alike.diagonal(1),
        "like_last_but_one": [0, *alike.diagonal(2)],
        "size_step": abs(np.diff(row[OWN_SIZE])).clip(max=1),
        "rival": np.maximum(rivals[1:], rivals[:-1]),
        "noise_around": np.log((noise / found.quiet[NORMAL]).clip(max=4) + 0.2),
        "last_size": row[OWN_SIZE, 1:].clip(max=1.6),
        "first_is_second_shape": row[SHAPE, :-1],
        "over_base": np.log(lengths / 85),
        "from_interval_before": np.log(abs(np.diff(np.log(lengths), prepend=np.log(80))) + 0.03),
        "leftover_inside": [found.leftover[start + 28 : end - 27].max(initial=0) for start, end in spans],
        "misfit": np.maximum(around[1:], around[:-1]) / power[spans[0][0] : spans[-1][1]].mean(),
        "from_two_sinus": np.log(abs(np.log(lengths / 180)).clip(max=1) + 0.05),
    }
    for clue, values in expected.items():
        np.testing.assert_allclose(rows[1:, quality.CLUES.index(clue)], values, rtol=1e-4, atol=1e-6, err_msg=clue)


def test_the_network_is_one_layer_of_rectifiers_and_a_softmax():
    clues, (hidden, output) = np.random.default_rng(0).normal(0, 0.3, (9, len(quality.CLUES))), quality.NETWORK
    expected = special.softmax(np.maximum(clues @ hidden[:-1] + hidden[-1], 0) @ output[:-1] + output[-1], axis=1)
    np.testing.assert_allclose(quality.judge(clues, quality.NETWORK), expected, atol=1e-9)


@pytest.mark.parametrize("late", [0.0, 2.0, 3.0])
def test_a_beat_on_the_chest_is_placed_by_its_first_wave_however_late_it_ejects(late):
    def beat(since, delay):
        first, ejection = since + 6, since - delay
        return -0.5 * first * np.exp(-(first**2) / 4) + 1.5 * np.cos(1.3 * ejection) * np.exp(-(ejection**2) / 6)

    normal, signal = beat(np.arange(LENGTH) - LEAD, 0)[None], beat(np.arange(300) - 100.4, late)[None]
    places, doubts = timing.onsets(signal, normal, np.array([100.4 + late, 220.0]))
    assert places == pytest.approx([100.4, 220], abs=0.8)
    assert (doubts[1] > doubts[0]).all()  # there is no beat at the second place
