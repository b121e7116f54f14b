"""Noticing that the events are timed on another scale than `site.clock` says."""

import logging
import time

from wavetag.trigger.pipeline import Trigger
from wavetag_kernels.pointing.sky import EPOCHS_S, clock_ahead_s

log = logging.getLogger("wavetag")

_FRESH_S = 5.0  # the latest event is no older than this, if the DAQ is live
_IN_A_ROW, _REMINDER = 3, 600  # seconds with events


class TimeScaleCheck:
    """Call it each second. It compares the latest event with this host's clock, so a replay of old
    events fits no scale, and gets no warning."""

    def __init__(self, trigger: Trigger) -> None:
        self._trigger, self._latest_ns, self._misfits = trigger, 0, 0

    def __call__(self) -> None:
        trigger, now_s = self._trigger, time.time()
        site, event_ns = trigger.config.site, int(trigger.state.tag[0].first_hit_ns)
        if event_ns == self._latest_ns or not (site.origin or trigger.layout.origin):
            return
        self._latest_ns, ahead_s = event_ns, 1e-9 * event_ns - now_s
        fitting = [c for c in EPOCHS_S if abs(ahead_s - clock_ahead_s(c, now_s)) < _FRESH_S]
        self._misfits = self._misfits + 1 if fitting and site.clock not in fitting else 0
        if self._misfits % _REMINDER == _IN_A_ROW:
            log.warning(
                'site.clock is "%s", but by this host\'s clock the events are timed in "%s". Until '
                "that is corrected, the sky coordinates are wrong",
                *(site.clock, fitting[0]),
            )
