"""The watch on the detector, from Python: its antennas, and the spells that it has found."""

import math
from typing import Any

import numpy as np

from wavetag.metrics.spells import Spell, meaning_of
from wavetag.site.layout import Layout
from wavetag_kernels.aliases import Floats, Integers
from wavetag_kernels.health import beats
from wavetag_kernels.health.state import A_WATCH, NO_RUN, Beat, Sign, Station, Watch
from wavetag_kernels.health.tally import Fault, Tally
from wavetag_kernels.health.tuning import NEIGHBOURS, STEADY_VOTES
from wavetag_kernels.native.compiler import entry
from wavetag_kernels.records import Records

SPARE_SPELLS = 1024  # room for those that end between two readings, beyond one beat's worst
_SIGNS = "chatter", "left_out", "offset"
_CHUNK = 256


def nearest_rows(position_m: Floats, usable: Any) -> Integers:
    """For each antenna, its nearest usable ones, or −1. On a large array it looks only at a
    strip."""
    nearest = np.full((len(position_m), NEIGHBOURS), -1)
    rows = np.flatnonzero(usable & np.isfinite(position_m[:, 0]))
    if (count := min(NEIGHBOURS, len(rows) - 1)) < 1:
        return nearest
    rows = rows[position_m[rows, np.ptp(position_m[rows, :2], axis=0).argmax()].argsort()]
    reach = _CHUNK + 3 * int(math.sqrt(len(rows)))
    ground_m = position_m[:, 0] + 1j * position_m[:, 1]
    for start in range(0, len(rows), _CHUNK):
        own, others = rows[start : start + _CHUNK], rows[max(start - reach, 0) : start + 2 * reach]
        apart_m = np.where(
            own[:, None] == others, np.inf, abs(ground_m[own, None] - ground_m[others])
        )
        nearest[own, :count] = others[apart_m.argpartition(count - 1)[:, :count]]
    return nearest


def review_now(watch: Watch) -> None:
    beats.review(watch)


def _spell(sign: Any, lasts: bool) -> Spell:
    state, cause = meaning_of(sign["fault"], sign["size_ns"] * (sign["votes"] >= STEADY_VOTES))
    antenna = None if sign["fault"] == Fault.no_fronts else int(sign["antenna"])
    run = None if sign["run"] == NO_RUN else int(sign["run"])
    return Spell(state, antenna, int(sign["start_ns"]), int(sign["stop_ns"]), lasts, cause, run)


def new_watch(layout: Layout, sigma_ns: float, tallies: Records[Tally]) -> Watch:
    """For as many antennas as there are `tallies`. `Watcher.adopt` gives it its past."""
    count = min(len(layout), len(tallies))
    stations = Station.array(count)
    stations["neighbours"] = nearest_rows(layout.position_m[:count], ~layout.masked[:count])
    stations["sigma_ns"] = np.nan_to_num(layout.sigma_ns[:count], nan=sigma_ns)
    for signs in (stations["silence"]["sign"], *(stations[name] for name in _SIGNS)):
        signs["antenna"] = layout.ids[:count]
    return Watch(Beat.array(), tallies[:count], stations, Sign.array(4 * count + SPARE_SPELLS))


class Watcher:
    """It follows one stream, through any changes of the layout."""

    def __init__(self) -> None:
        self.watch = Watch(Beat.array(), Tally.array(0), Station.array(0), Sign.array())
        self.beat.sees_hits = self.beat.has_places = True
        self.beat.run = NO_RUN
        self._review = entry(review_now, A_WATCH)
        self._ended = list[Spell]()
        self._seen_number = 0

    @property
    def beat(self) -> Beat:
        return self.watch.beat[0]

    def _signs(self, stations: Any) -> Any:
        return np.concatenate([stations["silence"]["sign"], *(stations[name] for name in _SIGNS)])

    def adopt(self, new: Watch) -> None:
        """An antenna keeps its evidence if it stays and is not masked. Its tally must be set."""
        old, stations = np.asarray(self.watch.stations), np.asarray(new.stations)
        working = np.flatnonzero(new.tallies["masked"] == 0)
        ids = old["offset"]["antenna"], stations["offset"]["antenna"][working]
        _, was, now = np.intersect1d(*ids, return_indices=True)
        gone = self._signs(np.delete(old, was))
        self._ended = [
            *self._take_ended(),
            *(_spell(sign, False) for sign in gone[gone["fault"] > 0]),
        ]
        new.tallies["fault"][new.tallies["masked"] != 0] = 0
        stations["before"] = new.tallies
        for name in set(Station.FIELDS) - {"neighbours", "sigma_ns"}:
            stations[name][working[now]] = old[name][was]
        new.beat[:] = self.watch.beat
        self.watch = new

    def review(self) -> None:
        """End the beat now, as at the end of a stream."""
        if self.beat.events:
            self._review(self.watch)

    def tick(self, unix_ns: int, hits_until_ns: int | None) -> None:
        """Once a second, in a live service: no verdict waits for the next event."""
        beat = self.beat
        if hits_until_ns and not beat.events:  # single hits make a beat by themselves
            beat.start_ns = beat.first_ns = beat.stop_ns or hits_until_ns
            beat.stop_ns, beat.events = hits_until_ns, 1
        if beat.number == self._seen_number:
            self.review()
        beat.wall_ns, self._seen_number = unix_ns, beat.number

    def _take_ended(self) -> list[Spell]:
        signs, self.beat.ended = self.watch.ended[: self.beat.ended], 0
        ended, self._ended = self._ended, []
        return [*ended, *(_spell(sign, False) for sign in signs)]

    def news(self) -> list[Spell]:
        """The spells that have ended since the last call, and then those that last."""
        signs = np.r_[self._signs(self.watch.stations), self.watch.beat["events_fit"]["sign"]]
        return [*self._take_ended(), *(_spell(sign, True) for sign in signs[signs["fault"] > 0])]
