"""A DAQ, two services, the gate and a store, while the services suffer. The soaks run it too."""

import itertools
import signal
import threading
import time
from collections import Counter

import msgpack
import numpy as np
import zmq

from rig import Gate, endpoint, until
from wavetag.simulation.events import Simulator
from wavetag.site.layout import hexagonal_array

HARMS = ("kill", "freeze", "reload", "upgrade", "freeze both", "freeze gate")


def data_of(number):
    return number.to_bytes(8) * 20


def at_one_khz(seed, shower_share, stop):
    """Packets at Poisson times until `stop` is set, whose `kind` is 1 for a shower. They come from
    a pool, and make up for little lost time, so a busy machine only lowers the rate."""
    events = Simulator(hexagonal_array(), seed, shower_share).events(1000.0)
    pool = [e.packet() | {"kind": int(e.kind == "shower")} for e in itertools.islice(events, 3000)]
    rng, due_ns = np.random.default_rng(seed), 0
    for number, packet in enumerate(itertools.cycle(pool)):
        due_ns = max(due_ns + round(rng.exponential(1e6)), time.time_ns() - 10_000_000)
        if stop.wait(max(due_ns - time.time_ns(), 0) / 1e9):
            return
        yield packet | {"event": number, "t0_ns": due_ns}


class Chaos:
    """The DAQ counts its events in eight bits. With `bare`, its data has only that id."""

    def __init__(self, bench, seed, bare):
        self._bench, self._bare, self._rng = bench, bare, np.random.default_rng(seed)
        self._source, self._outputs = endpoint(), [endpoint(), endpoint()]
        self._daq = bench.socket(zmq.XPUB)
        self._daq.bind(self._source)
        self.services = [self._serve(0), self._serve(1)]
        self.gate = Gate(bench, self._outputs, "--standby", queued=10_000)  # all of a freeze
        until(lambda: self.gate.metric("services_heard") == 2)
        self.sent, self.showers, self.stored = 0, set(), Counter()
        self.seed, self._stop = seed, threading.Event()

    def _serve(self, which):
        # The veto may take a shower by chance, which would be no fault of the gate's.
        options = {"source": self._source, "output": self._outputs[which]}
        settings = (
            "[veto]\nenabled = false\n[cuts]\ncustom = [{name = 'kind', reject = 'kind == 0'}]"
        )
        settings += (
            "\nshadow = ['residual', 'distance', 'zenith', 'pointing']\n[extra]\nkind = 'max'"
        )
        return self._bench.service(config=settings, daq=False, consumer=False, **options)

    def _send(self):
        for number, packet in enumerate(at_one_khz(self.seed, 0.02, self._stop)):
            packet["event"] = number % 256
            self._daq.send(payload := msgpack.packb(packet))
            header = msgpack.packb({"event": packet["event"]}) if self._bare else payload
            self.gate.daq.send_multipart([header, data_of(number)])
            self.showers.update([number] * packet["kind"])
            self.sent += 1
            while self.gate.store.poll(0):
                self._store()

    def _store(self):
        _, _, data = self.gate.store.recv_multipart()
        number = int.from_bytes(data[:8])
        assert data == data_of(number)
        self.stored[number] += 1

    def _pass(self, events):
        wanted = self.sent + events
        until(lambda: self.sent >= wanted)

    def _harm(self, harm, which):
        process = self.services[which].process
        if harm == "reload":
            settings = self.services[which].config.read_text()
            settings = settings.partition("\nkey")[0] + f"\nkey{self.sent} = 'mean'"
            self.services[which].config.write_text(settings)
            process.send_signal(signal.SIGHUP)
        elif harm == "freeze gate":  # its data then queues, while the counter comes round
            for number, events in ((signal.SIGSTOP, 600), (signal.SIGCONT, 0)):
                self.gate.process.send_signal(number)
                self._pass(events)
        elif harm.startswith("freeze"):
            frozen = [each.process for each in self.services] if "both" in harm else [process]
            for number, events in ((signal.SIGSTOP, 900), (signal.SIGCONT, 0)):
                for each in frozen:
                    each.send_signal(number)
                self._pass(events)
        else:
            process.send_signal(signal.SIGKILL if harm == "kill" else signal.SIGTERM)
            process.wait()
            self.services[which] = self._serve(which)

    def _discards_again(self):
        before = self.gate.outcomes()["discarded"]
        self._pass(1000)
        return self.gate.outcomes()["discarded"] - before > 900

    def run(self, rounds):
        """Returns the gate's counts, once the store has all."""
        (thread := threading.Thread(target=self._send)).start()
        try:
            for harm in itertools.chain(*(self._rng.permutation(HARMS) for _ in range(rounds))):
                self._pass(600)
                self._harm(harm, self._rng.integers(2))
            until(self._discards_again, "the gate to discard again")
        finally:
            self._stop.set()
            thread.join()
        until(lambda: sum(self.gate.outcomes().values()) == self.sent, "every event's outcome")
        outcomes = self.gate.outcomes()
        while self.stored.total() < self.sent - outcomes["discarded"]:
            self._store()
        return outcomes
