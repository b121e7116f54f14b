"""The stand-ins' own limits, which the tests of the bridge rely on."""

import numpy as np

from rig import at, endpoint, until
from wavetag.grand.daq import messages, rules
from wavetag.grand.daq.messages import Encoding
from wavetag.grand.simulation import standins
from wavetag.site.layout import hexagonal_array

SECOND_NS = 1_800_000_000 * 10**9
UNITS, FRONT_NS = np.arange(6), np.array([0, 900, 1300, 2100, 2500, 3000])


def events(trigger, stamps_ns, units=UNITS, correlation=0.9):
    return list(trigger.events(stamps_ns, units, np.full(len(units), correlation)))


def test_the_old_trigger_needs_a_later_hit():
    assert events(rules.Trigger(), FRONT_NS) == []
    (event,) = events(rules.Trigger(), np.r_[FRONT_NS, 10**6], np.r_[UNITS, 0])
    assert [unit for _, unit in event] == UNITS.tolist()


def test_the_filters_of_2026():
    trigger = rules.Trigger2026(dict(enumerate(hexagonal_array().position_m)))
    front_ns = FRONT_NS // 10
    assert events(trigger, front_ns, correlation=0.59) == []
    (event,) = events(trigger, np.r_[front_ns[:5], 22_000])  # light could not connect the last
    assert [unit for _, unit in event] == [0, 1, 2, 3, 4]
    assert (events(trigger, front_ns + 10**6), len(trigger.duplicates)) == ([], 1)
    assert len(events(trigger, 2 * front_ns)) == 1


def answered(encoding, hits, asked):
    """The unit, and the centre after it has asked for those of its hits, and for the last."""
    stamps_ns = [SECOND_NS + 5000 + index * 2_500_000 for index in range(hits)]
    with (
        standins.Unit(where := endpoint(), encoding) as unit,
        standins.Centre({1: where}) as centre,
    ):
        until(lambda: (unit.step(), unit.running)[1])
        for stamp_ns in stamps_ns:
            unit.hit(stamp_ns)
        wanted = np.array([stamps_ns[index] for index in (*asked, -1)])
        centre.tell(messages.request(messages.Request(wanted, 1, 1), encoding))
        until(lambda: (unit.step(), centre.step(), unit.has_crashed or centre.stored)[2])
        until(
            lambda: (centre.step(), unit.has_crashed or centre.stored[-1].stamp_ns == wanted[-1])[1]
        )
        return unit, [stamps_ns.index(stored.stamp_ns) for stored in centre.stored]


def test_a_full_store_drops_all_that_was_reported_in_1_2_7_and_crashes_1_3_1():
    assert answered(Encoding.text, 1721, [0, 1599])[1] == [0, 1599, 1720]
    assert answered(Encoding.text, 1722, [0, 1599, 1600])[1] == [1600, 1721]
    assert answered(Encoding.binary, 1722, [])[0].has_crashed


def test_the_centre_of_2026_drops_an_answer_that_it_did_not_request():
    where = endpoint()
    with standins.Unit(where, Encoding.matched) as unit, standins.Centre2026({1: where}) as centre:
        until(lambda: (unit.step(), unit.running)[1])
        unit.hit(at(0.5))
        centre.tell(messages.request(messages.Request(np.array([at(0.5)]), 9, 1), Encoding.matched))
        until(lambda: (unit.step(), centre.step(), centre.unmatched)[2])
        assert centre.stored == []
