"""The centre, the units, the service and the bridge all suffer, in a random order. The soaks run it
too."""

import itertools
import math
import signal
import time

import numpy as np

from daq import Bridge, Run
from wavetag.grand.daq import messages

HARMS = (
    *(("service", how) for how in ("kill", "stop", "freeze")),
    *(("bridge", how) for how in ("kill", "stop", "freeze")),
    *(("centre", how) for how in ("kill", "stop", "freeze")),
    *(("unit", how) for how in ("kill", "freeze")),
)
_SIGNALS = {"kill": signal.SIGKILL, "stop": signal.SIGTERM}
_RUN_END_S = 4.5  # the DAQ itself loses the last seconds of a run


def _time_s(shower):
    return 1e-9 * min(shower)[1]


class DaqChaos:
    def __init__(self, bench, encoding, seed):
        self._rng, self.bridge = np.random.default_rng(seed), Bridge(bench, range(8))
        self._service, self.daq = (
            self.bridge.serve(),
            Run(bench, self.bridge, encoding, noise_hz=20),
        )
        self._excused = []  # a unit, or None for all, and two times
        self._incomplete, self._samples, self._is_frozen = 0, [], False

    def _wait(self, seconds):
        for _ in range(round(seconds / 0.25)):
            self.daq.wait(0.25)
            self._samples.append(
                (time.time(), not self._is_frozen and self.bridge.health()[0] == 200)
            )

    def _harm_process(self, party, how, seconds):
        process = self._service if party == "service" else self.bridge.process
        if how == "freeze":
            process.send_signal(signal.SIGSTOP)
            self._is_frozen = party == "bridge"
            self._wait(seconds)
            process.send_signal(signal.SIGCONT)
            self._is_frozen = False
            return
        self._incomplete += self.bridge.metric("events_incomplete_total") * (party == "bridge")
        process.send_signal(_SIGNALS[how])
        self._wait(seconds)
        self.daq.until(lambda: process.poll() is not None, "its end")
        if party == "service":
            self._service = self.bridge.serve()
        else:
            self.bridge.start()
            self.daq.until(self.bridge.readings, "the bridge")

    def _harm_standin(self, party, how, seconds):
        daq, unit, start_s = self.daq, int(self._rng.integers(1, 8)), time.time()
        if party == "unit" and sum(own.running for own in daq.units.values()) < 8:
            unit = next(i for i, own in daq.units.items() if not own.running)
        if how == "freeze":
            daq.frozen = {daq.units[unit] if party == "unit" else daq.centre}
        elif party == "unit":
            daq.units.pop(unit).close()
        elif how == "kill":
            daq.kill_centre()
        else:
            daq.centre.command(messages.STOP)
        self._wait(seconds)
        daq.frozen = set()
        if party == "unit":
            daq.units[unit] = daq.units.get(unit) or daq.unit(unit)
            self._excused.append((unit, start_s - _RUN_END_S, time.time() + 2))
        elif how == "kill":
            daq.start_centre()
        elif how == "stop":
            daq.centre.command(*messages.START)
            self._excused.append((None, start_s - _RUN_END_S, time.time()))

    def run(self, rounds):
        self.daq.start_centre()
        self.daq.until_triggering()
        for harm in itertools.chain(*(self._rng.permutation(HARMS) for _ in range(rounds))):
            self._wait(self._rng.uniform(1, 3.5))
            hurt = self._harm_process if harm[0] in ("service", "bridge") else self._harm_standin
            hurt(*harm, self._rng.uniform(0.3, 3.2))
        self.daq.until_triggering()
        self.showers = self.daq.showers[: self.daq.settle(2)]

    def lost(self):
        """The showers that lack a waveform, other than that of a unit which was itself harmed."""
        stored = {(s.unit, s.stamp_ns) for s in self.daq.stored}

        def is_excused(unit, time_s):
            return any(own in (unit, None) and a < time_s < b for own, a, b in self._excused)

        return [s for s in self.showers if not all(is_excused(u, 1e-9 * t) for u, t in s - stored)]

    def uncounted(self):
        seconds = self.bridge.lost_seconds()
        others = [s for s in self.lost() if math.floor(_time_s(s)) not in seconds]
        incomplete = self._incomplete + self.bridge.metric("events_incomplete_total")
        return others[int(incomplete) :]

    def stored_twice(self):
        stored = [(s.unit, s.stamp_ns) for s in self.daq.stored]
        return len(stored) - len(set(stored))

    def longest_well_while_losing_s(self):
        lost, longest_s = set(map(_time_s, self.lost())), 0.0
        unwell_s = np.array([time_s for time_s, is_well in self._samples if not is_well])
        for is_lost, run in itertools.groupby(map(_time_s, self.showers), lost.__contains__):
            first_s, *_, last_s = [*(times := list(run)), times[-1]]
            marks_s = [first_s, *unwell_s[(first_s < unwell_s) & (unwell_s < last_s)], last_s]
            longest_s = max(longest_s, is_lost * np.diff(marks_s).max())
        return longest_s
