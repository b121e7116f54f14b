"""Which tag may discard which data."""

import numpy as np
import pytest

from rig import at
from wavetag.gate.matching import Held, Matcher

DEADLINE_S = 0.2


class Trial:
    def __init__(self):
        self.outcomes = {}
        self.matcher = Matcher(DEADLINE_S, self._settle)
        self.matcher.expects_tags = True

    def _settle(self, data, outcome, _tag):
        assert data.frames not in self.outcomes
        self.outcomes[data.frames] = outcome

    def data(self, now_s, name, event=1, queued_s=0.0, **header):
        self.matcher.expire(now_s)
        self.matcher.add_data(Held({"event": event, **header}, name, 1, now_s, queued_s))

    def tag(self, now_s, accept, event=1, **tag):
        self.matcher.expire(now_s)
        self.matcher.add_tag({"event": event, "accept": accept, **tag}, now_s)

    def end(self):
        self.matcher.expire(1e9)
        return self.outcomes

    def play(self, dates_s, data_s, tags_s, is_shower, is_lost, is_timed=False):
        """Events with ids of eight bits, whose data and tags come at these times. Returns which
        are discarded."""
        steps = [(s, False, i) for i, s in enumerate(data_s)]
        steps += [(tags_s[i], True, i) for i in np.flatnonzero(~is_lost)]
        for now_s, is_tag, i in sorted(steps):
            time_ns, event = at(dates_s[i]), int(i % 256)
            if is_tag:
                self.tag(now_s, bool(is_shower[i]), event, first_hit_ns=time_ns)
            else:
                times = {"t0_ns": time_ns, "time_ns": [0]} if is_timed else {}
                self.data(now_s, i, event, **times)
        outcomes = self.end()
        return np.array([outcomes[i] == "discarded" for i in range(len(data_s))])


@pytest.fixture
def trial():
    return Trial()


def test_a_late_tag_does_not_judge_the_next_event_of_its_id(trial):
    trial.data(0, "old")
    trial.data(1, "new")
    trial.tag(1.01, False)
    trial.tag(1.02, True)
    assert trial.end() == {"old": "late", "new": "accepted"}


def test_an_early_tag_lasts_for_the_deadline_or_as_long_as_times_prove_it(trial):
    for event in (1, 2, 3):
        trial.tag(0, False, event, first_hit_ns=at(0))
    trial.data(0.1, "soon", 1)
    trial.data(5, "long after", 2)
    trial.data(5, "proven", 3, t0_ns=at(0))
    assert trial.end() == {"soon": "discarded", "long after": "late", "proven": "discarded"}


@pytest.mark.parametrize(
    ("header", "tag"),
    [
        ({"run": 2}, {"run": 1}),
        ({"run": 2}, {}),
        ({"t0_ns": at(9)}, {"first_hit_ns": at(0)}),
        ({"t0_ns": at(0), "time_ns": [0, 500]}, {"first_hit_ns": at(0.256)}),
    ],
)
def test_another_run_or_time_is_another_event(trial, header, tag):
    trial.tag(0, False, **tag)
    trial.data(0, "shower", **header)
    trial.tag(0, False, **tag)
    assert trial.end() == {"shower": "late"}


def test_of_two_that_wait_with_one_id_a_lone_rejection_discards_neither(trial):
    trial.data(0, "shower")
    trial.data(0, "background")
    trial.tag(0, False)
    assert trial.end() == {"shower": "late", "background": "late"}


@pytest.mark.parametrize("is_timed", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_no_shower_is_discarded_whatever_befalls_the_tags(trial, seed, is_timed):
    """Ids of eight bits at 1 kHz. The service freezes, lags and dies, and loses single tags."""
    rng, count = np.random.default_rng(seed), 12_000
    sent_s = np.cumsum(rng.exponential(1e-3, count))
    is_shower, is_lost = rng.random(count) < 0.2, rng.random(count) < 0.002
    tagged_s = sent_s + 3e-4
    for harm, start_s in zip(rng.permutation(3), (1.5, 4.5, 7.5), strict=True):
        within = (sent_s > start_s) & (sent_s < start_s + 1)
        if harm == 0:
            is_lost |= within
        else:
            tagged_s[within] = (
                start_s + 1 if harm == 1 else tagged_s[within] + rng.uniform(0.2, 0.8)
            )
    tagged_s = np.maximum.accumulate(tagged_s)
    data_s = sent_s + rng.uniform(0, 6e-4, count)
    is_gone = trial.play(sent_s, data_s, tagged_s, is_shower, is_lost, is_timed)
    assert not (is_gone & is_shower).any()
    assert is_gone[~is_shower & (sent_s > 10)].mean() > 0.98  # it has recovered


@pytest.mark.parametrize(("next_id", "outcome"), [(1, "late"), (2, "discarded")])
def test_data_that_queued_is_judged_only_if_no_id_came_round_meanwhile(trial, next_id, outcome):
    trial.tag(0.0, True)
    trial.tag(0.3, False, event=next_id)
    trial.data(0.31, "queued", event=next_id, queued_s=0.31)
    assert trial.end() == {"queued": outcome}


@pytest.mark.parametrize("data_late_s", [0.0, 0.002, 0.03, 0.15])
@pytest.mark.parametrize("seed", range(2))
def test_no_shower_is_discarded_when_a_daq_catches_up_after_a_stall(trial, seed, data_late_s):
    """Its bare ids of eight bits then come round several times within the deadline."""
    rng, count = np.random.default_rng(seed), 6000
    event_s = np.cumsum(rng.exponential(1e-3, count))
    sent_s = np.where(event_s < 1, event_s, np.maximum(event_s, 2 + (event_s - 1) / 10))
    is_shower, is_lost = rng.random(count) < 0.2, rng.random(count) < 0.005
    is_gone = trial.play(event_s, sent_s + data_late_s, sent_s + 3e-4, is_shower, is_lost)
    assert not (is_gone & is_shower).any()
    if data_late_s + DEADLINE_S < 0.256:  # or a tag could be of either lap
        assert is_gone[~is_shower & (event_s > 4)].mean() > 0.9


def test_ids_that_come_round_at_once_are_judged_while_each_has_had_its_own_tag(trial):
    for i in range(40):
        trial.data(1e-3 * i, i, i % 4)
        trial.tag(1e-3 * i, False, i % 4)
    assert set(trial.end().values()) == {"discarded"}


def test_it_discards_again_after_a_freeze_that_began_with_uneven_delays(trial):
    for i in range(3000):
        sent_s = 1e-3 * i + 0.1 * (i >= 995)
        trial.data(sent_s, i, i % 256)
        if not 1000 <= i < 2000:
            trial.tag(sent_s, False, i % 256, first_hit_ns=at(1e-3 * i + 0.1 * (i >= 2000)))
    assert {trial.end()[i] for i in range(2600, 3000)} == {"discarded"}


def _bare_stream(trial, event_s, tag_late_s, is_lost, rng, clock_s=0.0):
    """Which events are showers, and which are discarded. The data is up to 2 ms late."""
    count = len(event_s)
    is_shower, dates_s = rng.random(count) < 0.2, event_s + clock_s
    data_s = np.maximum.accumulate(event_s + rng.uniform(0, 2e-3, count))
    return is_shower, trial.play(dates_s, data_s, event_s + tag_late_s, is_shower, is_lost)


@pytest.mark.parametrize("tag_late_s", [0.0, 0.01])
@pytest.mark.parametrize(("lost_from_s", "step_s"), [(0, 0), (1, 18), (1, -18)])
def test_it_discards_again_though_it_does_not_know_the_daqs_clock(
    trial, rng, lost_from_s, step_s, tag_late_s
):
    """The tags fail from the very start, or the clock steps while they do."""
    event_s = np.cumsum(rng.exponential(1e-3, 12_000))
    is_lost, clock_s = (event_s > lost_from_s) & (event_s < 2), step_s * (event_s > 1.5)
    is_shower, is_gone = _bare_stream(trial, event_s, tag_late_s, is_lost, rng, clock_s)
    assert not (is_gone & is_shower).any()
    assert is_gone[~is_shower & (event_s > 11)].mean() > 0.98


@pytest.mark.parametrize("tag_late_s", [0.3, 0.55, 2.6])
@pytest.mark.parametrize("gaps", ["random", "periodic", "spills"])
def test_tags_that_are_steadily_laps_behind_discard_nothing(trial, rng, gaps, tag_late_s):
    gaps_s = rng.exponential(1e-3, 14_000) if gaps == "random" else np.full(14_000, 1e-3)
    if gaps == "spills":
        gaps_s[::512] = 0.03
    _, is_gone = _bare_stream(trial, np.cumsum(gaps_s), tag_late_s, np.zeros(14_000, bool), rng)
    assert not is_gone.any()
