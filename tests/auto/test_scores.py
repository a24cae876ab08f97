import math

import numpy as np
import pytest

from oddflow.evaluation.scores import EventScore, PointScore, event_score, nab_score, point_score, runs


def mask(length, *rows):
    return np.isin(np.arange(length), rows)


def sigmoid(x):
    return 2 / (1 + math.exp(5 * x)) - 1


def test_runs_reach_both_ends():
    assert runs([1, 1, 0, 1, 0, 0, 1]).tolist() == [[0, 1], [3, 3], [6, 6]]
    assert runs([]).shape == (0, 2)


def test_point_scores_pool_their_counts():
    score = point_score([1, 1, 0, 0, 0], [1, 0, 1, 0, 0]) + point_score([1], [1])
    assert score == PointScore(true_positives=2, false_positives=1, false_negatives=1, true_negatives=2)
    assert (score.f1, score.false_alarm_rate) == pytest.approx((2 / 3, 1 / 3))


def test_nothing_flagged_and_nothing_labelled_scores_zero():
    assert point_score([], []).f1 == event_score([], []).f1 == nab_score([], []).score == 0


def test_lengths_must_agree():
    with pytest.raises(ValueError, match="1 flags cannot be compared with 2 labels"):
        point_score([1], [1, 0])


def test_an_alarm_that_starts_before_an_event_finds_it_but_is_false():
    labels = mask(200, 50, 100, 150)
    flags = mask(200, 40, 48, 104, 155)
    assert event_score(flags, labels) == EventScore(events=3, found=2, alarms=3, true_alarms=1)


def test_nab_runs_from_silent_to_perfect():
    windows = [[300, 399], [700, 799]]
    assert nab_score(mask(1000), windows).score == 0
    assert nab_score(mask(1000, 149, 300, 350, 700), windows).score == pytest.approx(100)


def test_nab_charges_less_just_after_a_window():
    score = nab_score(mask(1000, 200, 380, 409, 990), [[300, 399]])
    expected = -0.11 + sigmoid(-0.2) / sigmoid(-1) + 0.11 * sigmoid(10 / 99) - 0.11
    assert (score.raw, score.found, score.false_alarms) == (pytest.approx(expected), 1, 3)
