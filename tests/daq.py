"""A real bridge and service between stand-ins for GRANDProto300's DAQ."""

import re
import time
import urllib.error
import urllib.request

import numpy as np
import zmq

from reference import plane_times
from rig import address, endpoint, until
from wavetag.grand.daq import rules
from wavetag.grand.daq.messages import Encoding
from wavetag.grand.simulation import standins
from wavetag.metrics.reading import read_metrics
from wavetag.site.layout import hexagonal_array

QUICK = (
    "[hits]\nenabled = true\nwait_s = %g\n[veto]\nenabled = false\n[cuts]\nmin_burst_chance = 0\n"
)


class Bridge:
    def __init__(self, bench, ids, mode="trigger", services=1, start=True):
        self.bench, self.hits, self.address = bench, endpoint(), address()
        self.tags = [endpoint() for _ in range(services)]
        self.own, self.listen = ({i: endpoint() for i in ids} for _ in range(2))
        rows = "".join(f"{i},{self.own[i]},{self.listen[i]}\n" for i in ids)
        (units := bench.folder / "units.csv").write_text("id,unit,listen\n" + rows)
        self._flags = ["--units", units, "--mode", mode, "--output", self.hits]
        self._flags += [f"--input={tags}" for tags in self.tags] + ["--standby"] * (services > 1)
        if start:
            self.start()
            until(self.readings, "the bridge")

    def start(self):
        with (self.bench.folder / "bridge.log").open("a") as log:
            flags = (*self._flags, "--metrics", self.address)
            self.process = self.bench.start("bridge", *flags, stderr=log)

    @property
    def log(self):
        return (self.bench.folder / "bridge.log").read_text()

    def readings(self):
        return read_metrics(self.address, "bridge_units")

    def metric(self, name, label=None):
        """Without a label, the sum. It is 0 while the bridge does not answer."""
        series = (self.readings() or {}).get(f"bridge_{name}", {})
        return sum(series.values()) if label is None else series.get(label, 0)

    def health(self):
        try:
            with urllib.request.urlopen(f"http://{self.address}/healthz", timeout=1) as reply:
                return reply.status, reply.read().decode()
        except urllib.error.HTTPError as error:
            with error:
                return error.code, error.read().decode()
        except OSError:
            return None, ""

    def lost_seconds(self):
        spans = re.findall(r"seconds (\d+) to (\d+) were lost", self.log)
        return {s for a, b in spans for s in range(int(a), int(b) + 1)}

    def serve(self, *arguments, which=0, wait_s=1.2):
        (config := self.bench.folder / "site.toml").write_text(QUICK % wait_s)
        links = ("--input", self.hits, "--output", self.tags[which], "--metrics", address())
        return self.bench.start("serve", "--config", config, *links, *arguments)

    def sockets(self):
        """In the places of the units, and of the centre."""
        units, centre = {}, {}
        for i in self.own:
            units[i] = self.bench.socket(zmq.ROUTER)
            units[i].bind(self.own[i])
            centre[i] = self.bench.socket(zmq.DEALER, identity=b"CSDAQ")
            centre[i].connect(self.listen[i])
        return units, centre


class Run:
    """The first units of the built-in array, with noise, and a shower four times a second."""

    def __init__(self, bench, bridge, encoding=Encoding.text, noise_hz=10, periodic=False, mode=2):
        self.bench, self.bridge, self.encoding, self.mode = bench, bridge, encoding, mode
        self.noise_hz, self.periodic, self.has_showers = noise_hz, periodic, True
        self.showers, self.ticks, self.earlier, self.centre = [], [], [], None
        self.frozen = set()  # units or a centre, which then do nothing
        self.units, self._rng = {i: self.unit(i) for i in bridge.own}, np.random.default_rng(23)
        self._given_ns = time.time_ns() // 10**6 * 10**6

    def unit(self, i):
        return self.bench.enter_context(standins.Unit(self.bridge.own[i], self.encoding))

    def start_centre(self, endpoints=None, **filters):
        endpoints = endpoints or self.bridge.listen
        if self.encoding is Encoding.matched:
            trigger = rules.Trigger2026(**{"drops_duplicates": False} | filters)
            centre = standins.Centre2026(endpoints, self.mode, trigger)
        else:
            centre = standins.Centre(endpoints, self.mode, self.encoding)
        self.centre = self.bench.enter_context(centre)

    def kill_centre(self):
        self.earlier += self.centre.stored
        self.centre.close()
        self.centre = None

    def _runs(self, unit):
        return unit.running and unit not in self.frozen

    def _fire(self, stamps_ns, kept, is_periodic=False):
        lit = {(i, int(stamps_ns[i])) for i, unit in self.units.items() if self._runs(unit)}
        kept += [lit] * (len(lit) >= 5)
        for i, stamp_ns in lit:
            self.units[i].hit(stamp_ns, is_periodic)

    def _millisecond(self, start_ns):
        rng, count = self._rng, len(self.bridge.own)
        if self.periodic and start_ns % 10**9 == 0:
            self._fire(start_ns + rng.integers(115, 128, count), self.ticks, True)
        if self.has_showers and start_ns // 10**6 % 250 == 100:
            time_ns = plane_times(hexagonal_array().position_m[:count], 50, rng.uniform(0, 360))
            self._fire(start_ns + 50_000 + time_ns.round().astype(int), self.showers)
        for i in np.flatnonzero(rng.random(count) < self.noise_hz / 1000):
            if i in self.units and self._runs(self.units[i]):
                self.units[i].hit(start_ns + int(rng.integers(200_000, 10**6)))

    def until(self, condition, what):
        def step():
            while self._given_ns < time.time_ns() - 10**6:
                self._millisecond(self._given_ns)
                self._given_ns += 10**6
            for party in {*self.units.values(), self.centre} - {None, *self.frozen}:
                party.step()
            return condition()

        return until(step, what)

    def wait(self, seconds):
        """Of the DAQ's own time, in which its hits go on."""
        end_ns = self._given_ns + seconds * 1e9
        self.until(lambda: self._given_ns >= end_ns, "the DAQ's time")

    def until_health(self, status, words=""):
        def text():
            found, said = self.bridge.health()
            return found == status and words in said and said

        return self.until(text, f"{status} {words}")

    def until_triggering(self, wanted=True):
        self.until(lambda: self.bridge.metric("triggering") == wanted, f"triggering to be {wanted}")

    @property
    def stored(self):
        return [*self.earlier, *(self.centre.stored if self.centre else ())]

    def lacking(self, shower):
        return {unit for unit, _ in shower - {(s.unit, s.stamp_ns) for s in self.stored}}

    def numbers(self, shower):
        return [s.number for s in self.stored if (s.unit, s.stamp_ns) in shower]

    def settle(self, seconds=0):
        """Until a shower that is yet to come is stored whole. It is its second's last, so that no
        waveform is then on its way. Returns how many came before it."""
        first = len(self.showers) + 4 * seconds

        def stored():
            later = range(first, len(self.showers))
            lasts = (i for i in later if min(self.showers[i])[1] % 10**9 > 750_000_000)
            return [i for i in lasts if not self.lacking(self.showers[i])]

        return self.until(stored, "a whole shower")[0]
