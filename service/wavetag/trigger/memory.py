"""The tracker's memory, from Python: its settings, its listed sources, and what it knows."""

import math
from typing import Any

import numpy as np

from wavetag.site.layout import AXES, Layout
from wavetag.site.settings import KnownSource, Veto
from wavetag.wire.format import Message
from wavetag_kernels.aliases import Floats
from wavetag_kernels.native.compiler import entry
from wavetag_kernels.records import Records
from wavetag_kernels.selection.sphere import KM
from wavetag_kernels.selection.veto import summary, tuning
from wavetag_kernels.selection.veto.memory import (
    MAX_TRACKS,
    SHOWER_RING,
    Status,
    Track,
    new_tracker,
)

# The keys of a source in the memory file, and the fields of a Track and of its Motion.
_STORED = ("id", "scatter", "events", "gap_s")
_STORED_MOTION = {"anchor_m": "anchor_m", "m": "m", "place_covariance": "p_mm"}


def _fill_listed(track: Track, source: KnownSource, centre_m: Floats) -> None:
    """As `sphere_fit.place_at`, with the error of the place turned into that of m."""
    place_m = np.array([getattr(source, axis) for axis in AXES])
    away_m = place_m - centre_m + [0.0, 0.0, 1e-6]
    toward, distance_m = away_m / np.linalg.norm(away_m), max(float(np.linalg.norm(away_m)), KM)
    per_km, angle, motion = KM / distance_m, source.error_m / distance_m, track.motion
    across, along = (angle * (1.0 + per_km)) ** 2, (angle * per_km) ** 2
    motion.anchor_m, motion.m = place_m - toward * distance_m, toward * (1.0 + per_km)
    motion.p_mm = (across * np.eye(3) + (along - across) * np.outer(toward, toward)).ravel()
    track.status, motion.fixed, track.events = Status.listed, True, 1
    track.scatter, track.scatter_ndf = tuning.LISTED_SCATTER, tuning.LISTED_NDF


def _or_nil(value: float) -> float | None:
    return value if math.isfinite(value) else None


class Memory:
    """Listed sources have the ids 1, 2, ... in their order. Learnt ones outlive a reload."""

    def __init__(self) -> None:
        self.tracker = new_tracker()
        self._state, self._listed = self.tracker.state[0], tuple[KnownSource, ...]()
        self._sources = summary.Source.array(MAX_TRACKS)
        self._list_sources = entry(summary.list_sources, self.tracker, self._sources)
        self._vetoed_share = entry(summary.vetoed_share, self.tracker, False)

    @property
    def _tracks(self) -> Records[Track]:
        return self.tracker.tracks[: self._state.tracks]

    def _set_tracks(self, *parts: Records[Track]) -> None:
        tracks = np.concatenate(parts)[:MAX_TRACKS]
        self.tracker.tracks[:MAX_TRACKS] = Track.array()
        self.tracker.tracks[: len(tracks)], self._state.tracks = tracks, len(tracks)
        self._state.noted = 0

    def configure(self, veto: Veto, layout: Layout, altitude_m: float) -> None:
        veto.fill(self._state)
        centre_m = layout.position_m.mean(axis=0)
        if not self._state.clutter[SHOWER_RING]:
            self.tracker.probes["centre_m"] = centre_m
            self.tracker.probes["altitude_m"] = altitude_m
        if veto.sources != self._listed:
            listed = Track.array(len(veto.sources))
            for track, source in zip(listed, veto.sources, strict=True):
                _fill_listed(track, source, centre_m)
            listed["id"] = 1 + np.arange(len(listed))
            listed["first_s"] = listed["last_s"] = self._state.clock_s
            self._set_tracks(listed, self._tracks[self._tracks["status"] != Status.listed])
            self._listed = veto.sources

    def vetoed_share(self, whole_sphere: bool) -> float:
        return self._vetoed_share(self.tracker, whole_sphere)

    def sources(self) -> Records[summary.Source]:
        """Those that are listed or confirmed."""
        return self._sources[: self._list_sources(self.tracker, self._sources)]

    def describe(self) -> list[Message]:
        """The sources, as the heartbeat gives them."""
        names = {number: source.name for number, source in enumerate(self._listed, 1)}
        return [
            dict(zip(summary.Source.FIELDS, map(_or_nil, row), strict=True), name=names.get(row[0]))
            for row in self.sources().tolist()
        ]

    def lasting(self) -> list[Message]:
        """What is worth keeping over a restart: the learnt sources that stand still."""
        return [
            {name: track[name].tolist() for name in _STORED}
            | {key: track.motion[name].tolist() for key, name in _STORED_MOTION.items()}
            | {"age_s": float(self._state.clock_s - track.first_s)}
            for track in self._tracks[np.isin(self._tracks["id"], self.sources()["id"])]
            if track.status == Status.confirmed and track.motion.fixed
        ]

    def restore(self, stored: list[Any]) -> None:
        """Takes what `lasting` gave. Raises ValueError, and changes nothing, if it is not that."""
        tracks, now_s = Track.array(len(stored)), self._state.clock_s
        try:
            for track, source in zip(tracks, stored, strict=True):
                for name in _STORED:
                    track[name] = source[name]
                for key, name in _STORED_MOTION.items():
                    track.motion[name] = source[key]
                np.linalg.cholesky(track.motion.p_mm.reshape(3, 3))
                track.first_s, track.last_s = now_s - source["age_s"], now_s
                track.status, track.motion.fixed = Status.confirmed, True
                track.scatter_ndf = tuning.RESTORED_NDF
        except (KeyError, TypeError, OverflowError, ValueError) as error:
            raise ValueError(f"a source in it is incomplete or impossible ({error})") from None
        self._set_tracks(self._tracks, tracks)
        self._state.next_id = max(self._state.next_id, tracks["id"].max(initial=0) + 1)
