"""What the page shows, kept in bounded memory from the tags and the metrics."""

import math
import time
from collections import Counter, deque
from collections.abc import Iterable
from typing import Any

from wavetag.metrics.reading import Readings, cut_flow, marks, quantile
from wavetag.metrics.spells import ANTENNA_STATES, lateness
from wavetag.wire.format import DECISIONS, HEARTBEAT, Message

STALE_AFTER_S = 3.0
_WINDOW_S = 60  # for rates, latency and antenna health
_STEP_S, _HISTORY_S = 10.0, 3600.0
_SKY_S, _SKY_POINTS = 300.0, {"accept": 300, "reject": 500}
_SKY_FIELDS = ("zenith_deg", "azimuth_deg", "sigma_zenith_deg", "sigma_azimuth_deg", "correlation")
_MAX_DRAWN = 1000
_SOURCE_FIELDS = (
    "id",
    "north_m",
    "west_m",
    "up_m",
    "range_error_m",
    "speed_m_per_s",
    "heading_deg",
    "rate_hz",
    "age_s",
    "silent_s",
)
_LISTED_SHOWERS = 20
_SHOWER_FIELDS = (
    *("first_hit_ns", "n_antennas", "zenith_deg", "azimuth_deg", "sigma_psi_deg"),
    *("axis_zenith_deg", "axis_azimuth_deg", "axis_sigma_psi_deg", "ra_deg", "dec_deg"),
    *("error_deg", "score"),
)


def _number(value: object) -> float | None:
    return float(value) if isinstance(value, int | float) and math.isfinite(value) else None


def _listed(value: object) -> list[Any]:
    return value if isinstance(value, list) else []


class View:
    """A point of `history` has its Unix time, each decision's rate, and the p50 and the p99."""

    def __init__(self, history: Iterable[list[float | None]] = ()) -> None:
        self.history = deque(history, int(_HISTORY_S / _STEP_S))
        self._step_s = math.nan  # when the next point began, ...
        self._step_counts = Counter[str]()  # ... and its tags so far
        self._beat: Message = {}
        self._beat_s = self._metrics_s = -math.inf
        self._bridge: dict[str, Any] | None = None
        self._map: list[Any] = []
        self.tags_missed, self.refusal = 0, ""
        self._sky = {
            name: deque[tuple[float, list[Any]]](maxlen=n) for name, n in _SKY_POINTS.items()
        }
        self._showers = deque[dict[str, Any]](maxlen=_LISTED_SHOWERS)
        self._seconds: dict[int, Counter[str]] = {}
        self._readings: deque[tuple[float, Readings]] = deque(maxlen=_WINDOW_S + 1)

    def add_message(self, topic: bytes, message: Message, now_s: float) -> None:
        if topic == HEARTBEAT:
            self._beat, self._beat_s = message, now_s
            self._map = _listed(message.get("antennas")) or self._map
            return
        decision = topic.decode(errors="replace").removeprefix("tag.")
        if decision in DECISIONS:
            if int(now_s) not in self._seconds:
                self._seconds = {
                    s: c for s, c in self._seconds.items() if s > now_s - _WINDOW_S - 2
                }
                self._seconds[int(now_s)] = Counter()
            self._seconds[int(now_s)][decision] += 1
            self._step_counts[decision] += 1
        point = [_number(message.get(field)) for field in _SKY_FIELDS]
        if decision in self._sky and None not in point[:2]:
            self._sky[decision].append((now_s, point))
        if decision == "accept":
            row = {key: _number(message.get(key)) for key in _SHOWER_FIELDS}
            self._showers.appendleft(row | {"event": str(message.get("event"))[:24]})

    def add_readings(self, readings: Readings, now_s: float) -> None:
        if self._readings:
            latest = self._readings[-1][1]
            has_restarted = readings["packets_total"][""] < latest["packets_total"][""]
            if has_restarted or not latest["ready"][""]:  # until then it has no antennas
                self._readings.clear()
        self._readings.append((now_s, readings))
        self._metrics_s = now_s

    def _recent(self, name: str, since_s: float = -math.inf) -> dict[str, float]:
        """How much each series of this name has grown."""
        now = self._readings[-1][1]
        before = next((r for at_s, r in self._readings if at_s >= since_s), now).get(name, {})
        return {key: value - before.get(key, value) for key, value in now.get(name, {}).items()}

    def extend_history(self, now_s: float, unix_s: float) -> None:
        if now_s < self._step_s + _STEP_S:
            return
        if not math.isnan(span_s := now_s - self._step_s):
            buckets = (
                self._recent("processing_seconds_bucket", self._step_s - 0.5)
                if self._readings
                else {}
            )
            rates_hz = [self._step_counts[decision] / span_s for decision in DECISIONS]
            latency_s = [_number(quantile(buckets, share)) for share in (0.5, 0.99)]
            self.history.append([unix_s, *rates_hz, *latency_s])
        self._step_s, self._step_counts = now_s, Counter()

    def add_bridge(self, readings: Readings | None) -> None:
        """Empty for one that does not answer."""
        names = ("trigger_mode", "triggering", "units", "units_reporting", "loop_age_seconds")
        self._bridge = {name: readings[f"bridge_{name}"][""] for name in names} if readings else {}
        if readings:
            self._bridge["troubles"] = [
                c for c, on in readings.get("bridge_trouble", {}).items() if on
            ]
            for name in ("passed", "lost"):
                self._bridge[name] = sum(
                    readings.get(f"bridge_waveforms_{name}_total", {}).values()
                )

    def snapshot(self, now_s: float) -> dict[str, Any]:
        seconds = range(int(now_s) - _WINDOW_S, int(now_s))
        sky = {k: [p for at_s, p in v if now_s - at_s < _SKY_S] for k, v in self._sky.items()}
        return {
            "instance": str(self._beat.get("instance", "")),
            "config": str(self._beat.get("config", "")),
            "heartbeat_age_s": now_s - self._beat_s,
            "stale": now_s - self._beat_s > STALE_AFTER_S,
            "input_connected": bool(self._beat.get("input_connected")),
            "packets_lost": _number(self._beat.get("packets_lost")),
            "sky_vetoed": _number(self._beat.get("sky_vetoed")),
            "tags_missed": self.tags_missed,
            "refusal": self.refusal,
            "blind": [str(cause) for cause in _listed(self._beat.get("blind"))],
            "faulty": {
                state: [str(antenna) for antenna in _listed(self._beat.get(f"{state}_antennas"))]
                for state in (*ANTENNA_STATES, "unknown")
            },
            "rates": {d: [self._seconds.get(s, Counter())[d] for s in seconds] for d in DECISIONS},
            "history": [[float(at_s or 0) - time.time(), *rest] for at_s, *rest in self.history],
            "sky": sky,
            "showers": list(self._showers),
            "bridge": self._bridge,
            "array": [[_number(x) for x in _listed(place)[:2]] for place in self._map[:_MAX_DRAWN]],
            "sources": [
                {
                    "name": str(s.get("name") or ""),
                    **{key: _number(s.get(key)) for key in _SOURCE_FIELDS},
                }
                for s in _listed(self._beat.get("sources"))[:_MAX_DRAWN]
                if isinstance(s, dict)
            ],
            "metrics": self._from_metrics()
            if now_s - self._metrics_s < 2 * STALE_AFTER_S
            else None,
        }

    def _from_metrics(self) -> dict[str, Any]:
        now, recent = self._readings[-1][1], self._recent
        shares = (0.5, 0.99, 0.999)
        hit_losses = ("hits_late_total", "hits_overflow_total")
        return {
            "packet_age_s": now["last_packet_age_seconds"][""],
            "recently_lost": sum(recent(name)[""] for name in ("packets_lost_total", *hit_losses)),
            "hits_lost": sum(now[name][""] for name in hit_losses),
            "reload_failing": bool(now["reload_failing"][""]),
            "cut_flow": cut_flow(now),
            "marks": marks(now),
            "latency_s": {
                name: [quantile(recent(f"{name}_seconds_bucket"), share) for share in shares]
                for name in ("processing", "transit", "hit_wait")
            },
            "loop_age_s": now["loop_age_seconds"][""],
            "is_ready": bool(now["ready"][""]),
            "antennas": self._antennas()
            + [{"id": antenna, "state": "masked"} for antenna in now.get("antenna_masked", {})],
        }

    def _antennas(self) -> list[dict[str, Any]]:
        """The service judges their states. The figures are those of the last minute."""
        states = {
            str(antenna): state
            for state in ANTENNA_STATES
            for antenna in _listed(self._beat.get(f"{state}_antennas"))
        }
        span_s = max(self._readings[-1][0] - self._readings[0][0], 1e-9)
        hits, counts, sums_s, outliers = (
            self._recent(f"antenna_{name}")
            for name in (
                "hits_total",
                "residual_seconds_count",
                "residual_seconds_sum",
                "outliers_total",
            )
        )
        late_s = self._readings[-1][1].get("antenna_outlier_seconds", {})
        return [
            {
                "id": antenna,
                "state": states.get(antenna, "ok"),
                "rate_hz": hits[antenna] / span_s,
                "residual_ns": 1e9 * sums_s.get(antenna, 0) / (counts.get(antenna) or math.nan),
                "outliers": outliers.get(antenna),
                "clock": lateness(1e9 * late_s[antenna])
                if antenna in states and outliers.get(antenna) and antenna in late_s
                else None,
            }
            for antenna in hits
        ]
