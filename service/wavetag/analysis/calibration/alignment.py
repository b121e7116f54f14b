"""`wavetag align`: from events to a layout whose clocks are set, and whose boards are in place."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from wavetag.analysis.calibration import clock_faults, clocks
from wavetag.analysis.calibration.flights import Flights
from wavetag.analysis.calibration.histories import (
    History,
    faults_of,
    history_of,
    rounding_ns,
    wandering_ns2,
    whole_history,
    with_histories,
)
from wavetag.analysis.calibration.moves import Move, find_moves, moved
from wavetag.analysis.calibration.pulses import SAME_EVENT_NS, Pulses
from wavetag.errors import WARNING, InputError, Notes, listed
from wavetag.events.blocks import Block
from wavetag.offline.run import OfflineRun
from wavetag.readers.source import Source
from wavetag.site.layout import Layout
from wavetag.site.settings import Config
from wavetag.tables.flights import Reports
from wavetag.trigger.column_stages import UNUSABLE, USED
from wavetag.trigger.watching import nearest_rows
from wavetag.wire.format import NO_CLOCK_NS
from wavetag_kernels.aliases import Floats, Integers
from wavetag_kernels.geometry import C_M_PER_NS
from wavetag_kernels.plane.fit import new_options
from wavetag_kernels.pointing.sky import EPOCHS_S, clock_ahead_s

# Events are fitted in stretches of about this many hits, or this many for each antenna. That bounds
# the memory.
_STRETCH_HITS, _HITS_PER_ANTENNA = 300_000, 1000
_MOVED_M = 20.0
_MOST_LEFT_OUT = 0.2  # of the hits, beyond which the fit is in doubt
_KEPT_RESIDUALS = 20_000  # of each stretch
USUAL_ZENITH_DEG = 75.0


def _stretches(run: OfflineRun, fewest: int) -> Iterator[Block]:
    """Of whole events, as the service would build them. The `amplitude` of a hit is 1 if the
    trigger kept it in a good fit."""
    antennas = len(run.context.layout or ())
    most, blocks = max(_STRETCH_HITS, _HITS_PER_ANTENNA * antennas), list[Block]()
    for records, _, block, results in run:
        if block is None or results is None:
            continue
        is_kept = (results["fate"] == USED) & (records["fronts"] > 0)[block.owners]
        hits = replace(block.hits, amplitude=1.0 * is_kept, arm_amplitudes=None, own=None)
        block = replace(block, hits=hits).keeping(results["fate"] != UNUSABLE)
        blocks.append(block[block.sizes >= fewest])
        while sum(len(each.hits) for each in blocks) > 1.5 * most:  # so the last is never short
            held = Block.join(blocks)
            count = int(held.offsets.searchsorted(most))
            blocks = [held[np.arange(count, len(held))]]
            yield held[:count]
    yield Block.join(blocks)


def _own_layout(block: Block, source: Source, note: Notes) -> tuple[Block, Layout]:
    """For a table that has its positions in its rows."""
    position_m, ids = np.asarray(block.hits.position_m), block.hits.antenna
    if ids is None:
        ids = np.unique(position_m.round(), axis=0, return_inverse=True)[1].ravel()
        note("the hits name no antennas, so those are told by their places, and numbered from 0")
    known, rows = np.unique(ids, return_inverse=True)
    places_m = np.array([np.median(position_m[rows == row], axis=0) for row in range(len(known))])
    moved = np.linalg.norm(position_m - places_m[rows], axis=1) > _MOVED_M
    if moved.any():
        note(f"leaving out {moved.sum()} hits whose antenna stood elsewhere in most of its others")
    layout = replace(Layout.of(known, places_m), names=source.antenna_names, origin=source.origin)
    return replace(block, hits=replace(block.hits, antenna=ids)).keeping(~moved), layout


def _turn_deg(offset_ns: Floats, position_m: Floats) -> float:
    """By how much such offsets move a usual shower on an antenna and its neighbours: the median.
    `offset_ns` may have several columns."""
    rows = np.c_[
        np.arange(len(position_m)), nearest_rows(position_m, np.ones(len(position_m), bool))
    ]
    ground_m = position_m[rows, :2] - position_m[rows, :2].mean(axis=1, keepdims=True)
    slope = C_M_PER_NS * np.linalg.norm(np.linalg.pinv(ground_m) @ offset_ns[rows], axis=1)
    # A slope g turns it by c g across its way, and by c g / cos θ along it.
    lever = np.sqrt((1.0 + np.cos(np.radians(USUAL_ZENITH_DEG)) ** -2) / 2)
    return float(np.degrees(np.median(slope) * lever))


@dataclass
class Alignment:
    """It gathers the results of all the stretches. The arrays have a row for each antenna."""

    layout: Layout
    flights: Flights | None
    events: int = 0
    all_hits: int = 0
    hits: Integers = field(init=False)  # that fitted
    moves: list[Move] = field(default_factory=list)
    faults: dict[int, list[str]] = field(default_factory=dict)
    histories: dict[int, History] = field(default_factory=dict)  # of the changes
    span_ns: tuple[int, int] | None = None  # of the events, if they have a clock
    residuals_ns: list[Floats] = field(default_factory=list)  # before and after, as two rows
    turns_deg: list[tuple[float, float]] = field(default_factory=list)  # likewise

    def __post_init__(self) -> None:
        self.hits, self._squares_ns2 = np.zeros(len(self.layout), int), np.zeros(len(self.layout))
        self._parts = dict[int, list[History]]()
        self._so_far_ns = np.zeros(len(self.layout))  # the changes, at the last stretch's end
        self._wandering = (0.0, 0.0), 0

    def _pulses(
        self, block: Block, config: Config, beacon_m: Floats | None
    ) -> tuple[Pulses, Floats]:
        """Also which hits the trigger kept."""
        listed_as, table = block.hits.rows_in(self.layout), self.layout.rows()
        works = (listed_as >= 0) & ~table["masked"][listed_as]
        block, table = block.keeping(works), table[listed_as[works]]
        row = self.layout.rows_of(np.asarray(block.hits.antenna))
        rest_ns = block.hits.rest_ns - table["offset_ns"] - self._so_far_ns[row]
        block = replace(block, hits=replace(block.hits, rest_ns=rest_ns))
        options = new_options("mle", config.fit.refractive_index, config.fit.allow_upgoing)
        source_m = np.broadcast_to(np.nan if beacon_m is None else beacon_m, (len(block), 3))
        hits = table["position_m"], block.relative_ns(), row, block.offsets
        events = block.event, block.middle_ns(), source_m, options["ns_per_m"].repeat(len(block))
        pulses = Pulses(*hits, *events, len(self.layout), options)
        stays = (block.sizes > pulses.unknowns)[pulses.owners]
        return pulses.take(stays), np.asarray(block.hits.amplitude)[stays]

    def add(
        self,
        block: Block,
        config: Config,
        beacon_m: Floats | None,
        seed: int,
        advance: Callable[[], None],
    ) -> None:
        middle_ns = block.middle_ns()
        is_timed = np.mean(np.abs(middle_ns) > NO_CLOCK_NS) > 0.5 and np.ptp(middle_ns) > 0
        if is_timed:
            order = middle_ns.argsort(kind="stable")
            block = block[order[np.abs(middle_ns[order]) > NO_CLOCK_NS]]
        pulses, is_kept = self._pulses(block, config, beacon_m)
        if beacon_m is None and len(pulses):
            then = self.layout.rows_at(
                self.layout.ids, np.full(len(self.layout), pulses.clock_ns[-1])
            )
            places_m = self.layout.rows()["position_m"][then]
            if moves := find_moves(pulses, is_kept, places_m):
                self.layout, self.moves = moved(self.layout, moves, places_m), self.moves + moves
                pulses = self._pulses(block, config, beacon_m)[0]
        elif len(pulses):
            clock_faults.check_beacon(pulses.take(np.abs(pulses.time_ns) < SAME_EVENT_NS))
        self.all_hits += len(pulses.row)
        sigma_ns = np.nan_to_num(self.layout.sigma_ns, nan=config.fit.sigma_ns)
        if not is_timed:
            changing = clock_faults.changing_clocks(pulses, sigma_ns, seed)
            self.faults |= {row: [words] for row, words in changing.items()}
            pulses = pulses.take(~np.isin(pulses.row, list(changing)))
        if self.flights and not is_timed:
            raise InputError("these events have no clock, so they cannot be matched to flights")
        span_ns = int(pulses.clock_ns.min(initial=2**62)), int(pulses.clock_ns.max(initial=0))
        x = (pulses.clock_ns - span_ns[0]) / max(span_ns[1] - span_ns[0], 1) if is_timed else None
        if self.flights and len(pulses):
            self.flights.begin(pulses)
        found = clocks.solve(pulses, x, sigma_ns, seed, self.flights, advance)
        if self.flights:
            self.flights.finish()
        self._gather(found, pulses, x, span_ns)

    def _gather(
        self, found: clocks.Clocks, pulses: Pulses, x: Floats | None, span_ns: tuple[int, int]
    ) -> None:
        self.events += len(pulses)
        self.hits += found.hits * found.measured
        self._squares_ns2 += found.hits * found.measured * found.sigma_ns**2
        self.residuals_ns.append(np.array([found.before_ns, found.after_ns])[:, :_KEPT_RESIDUALS])
        if x is not None:
            self.span_ns = (self.span_ns or span_ns)[0], span_ns[1]
            self._wandering = wandering_ns2(found), span_ns[1] - span_ns[0]
        times = np.zeros(len(pulses)) if x is None else x
        bounds = np.bincount(pulses.row, minlength=len(self.layout)).cumsum()[:-1]
        events_of = np.split(pulses.owners[np.argsort(pulses.row, kind="stable")], bounds)
        for row, own in enumerate(events_of):
            if found.measured[row] or row in self._parts:
                history = history_of(found, row, times[own], span_ns)
                history.offset_ns[:] += self._so_far_ns[row]
                self._so_far_ns[row] = history.offset_ns[-1]
                self._parts.setdefault(row, []).append(history)
            if found.measured[row] and (
                words := faults_of(found, row, times[own], pulses.clock_ns[own], pulses.event[own])
            ):
                self.faults.setdefault(row, []).extend(words)
        if len(rows := np.flatnonzero(found.measured)) > 2:
            offset_ns, draws_ns = found.at(rows, np.full(len(rows), 0.5))
            rounded_ns = np.c_[[rounding_ns(self._parts[row][-1]) for row in rows.tolist()]]
            draws_ns += rounded_ns * np.random.default_rng(0).standard_normal(draws_ns.shape)
            position_m = self.layout.position_m[rows]
            self.turns_deg.append(
                (_turn_deg(offset_ns[:, None], position_m), _turn_deg(draws_ns, position_m))
            )

    def finish(self) -> None:
        stop_ns = (self.span_ns or (0, 0))[1]
        self.histories = {
            row: whole_history(parts, stop_ns, *self._wandering)
            for row, parts in self._parts.items()
        }
        with np.errstate(invalid="ignore"):
            sigma_ns = np.sqrt(self._squares_ns2 / self.hits)
        self.layout = with_histories(self.layout, self.histories, sigma_ns)


def _flights(reports: Reports, config: Config, layout: Layout, time_ns: int) -> Flights:
    if not (origin := layout.origin or config.site.origin):
        raise InputError(
            "--flights needs the site's latitude_deg and longitude_deg, under [site] in --config"
        )
    ahead_s = clock_ahead_s(layout.clock, 1e-9 * time_ns + EPOCHS_S[layout.clock])
    return Flights(reports, origin, 0.0 if layout.origin else config.site.x_azimuth_deg, ahead_s)


def align(
    source: Source,
    config: Config,
    beacon_m: Floats | None,
    reports: Reports | None,
    seed: int,
    note: Notes,
    progress: Callable[[float], None] = lambda _: None,
) -> Alignment:
    """`progress` is told the share that is done."""
    run, result, done = OfflineRun(source, config, note, hits=True), None, 0.0
    layout, is_own = run.context.layout, False
    for block in _stretches(run, 5 if beacon_m is None else 2):
        if not len(block):
            raise InputError(f"{source.name} has no event with enough hits to set clocks by")
        is_own |= (
            layout is None
            or block.hits.antenna is None
            or bool(source.messages and not source.layout)
        )
        if result and (result.span_ns is None or (is_own and block.hits.antenna is None)):
            note(f"using the first {result.events:,} events, which are plenty")
            break
        if is_own:
            block, layout = _own_layout(block, source, note)
        if result is None:
            layout = replace(layout or Layout.of([], []), clock=run.trigger.config.site.clock)
            time_ns = int(np.median(block.middle_ns()))
            result = Alignment(layout, reports and _flights(reports, config, layout, time_ns))
        before, done = done, max(source.progress(), done)
        shown = map(progress, np.linspace(before, done, clocks.ROUNDS + 1)[1:])
        result.add(block, config, beacon_m, seed, shown.__next__)
    assert result
    result.finish()
    _remark_on(result, note)
    return result


def _remark_on(result: Alignment, note: Notes) -> None:
    if flights := result.flights:
        doubt = flights.doubt()
        if not flights.events:
            raise InputError(f"no event matched a flight: {doubt}")
        if doubt:
            note(f"{WARNING}few events matched a flight: {doubt}")
    if result.faults:
        names = listed(
            result.layout.name_of(result.layout.ids[row]) for row in sorted(result.faults)
        )
        note(f"{WARNING}these antennas have a faulty clock: {names!r}")
    if result.hits.sum() < (1.0 - _MOST_LEFT_OUT) * result.all_hits:
        note(f"{WARNING}many hits fit no source, so the offsets are in doubt; check the layout")
