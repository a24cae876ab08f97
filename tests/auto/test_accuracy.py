"""A quick part of the scoreboard, which fails when accuracy drops."""

import numpy as np
import pytest

from benchmarks import accuracy, corpora, incidents, scoreboard
from benchmarks.rivals import two_line_rule
from benchmarks.vus import vus_pr


@pytest.fixture(scope="module")
def half(data_dir):
    rng = np.random.default_rng(0)
    return {
        name: [recordings[i] for i in rng.permutation(len(recordings))[: max(len(recordings) // 2, 4)]]
        for name, recordings in corpora.with_events(data_dir).items()
    }


def test_event_f1_and_ranking_beat_the_two_line_rule(half):
    ours, rule = (scoreboard.score_all(half, detector) for detector in (scoreboard.ours, two_line_rule))
    assert np.mean(scoreboard.event_f1(half, ours)) > np.mean(scoreboard.event_f1(half, rule)) + 0.05
    assert np.mean(scoreboard.mean_vus(half, ours, 50)) > np.mean(scoreboard.mean_vus(half, rule, 50)) + 0.05


def test_nab_and_skab_hold(data_dir):
    nab, _, skab = accuracy.measures()
    assert accuracy.nab_over_starts(nab.recordings, starts=(0, 5)) > 66
    score = skab.pooled(map(skab.ours, skab.recordings))
    assert score.f1 > 0.8
    assert score.false_alarm_rate < accuracy.SKAB_FALSE_ALARMS


def test_healthy_outdoor_sensors_seldom_disturb_anyone(data_dir):
    weekly, first_day = incidents.sofia_rates()
    assert weekly < 0.4
    assert first_day < 0.2


def test_vus_is_high_for_a_right_ranking_and_near_the_share_of_labels_for_a_random_one():
    labels = np.arange(20_000) % 4000 >= 3800
    random = np.random.default_rng(0).random(len(labels))
    assert vus_pr(labels + random / 2, labels, 25) > 0.9
    assert vus_pr(random, labels, 25) == pytest.approx(0.06, abs=0.03)
