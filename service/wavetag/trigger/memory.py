"""The memory of sources, from Python: its settings, its listed sources, and what it knows."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from wavetag.site.layout import AXES, Layout
from wavetag.site.settings import KnownSource, Veto
from wavetag.wire.format import Message
from wavetag_kernels.aliases import Floats, Records
from wavetag_kernels.native.compiler import entry
from wavetag_kernels.selection import census
from wavetag_kernels.selection.memory import TRACKS, new_sources
from wavetag_kernels.selection.sphere import KM
from wavetag_kernels.selection.tracks import TRACK, Kind

_STORED = ("id", "anchor_m", "m", "place_covariance", "scatter", "events", "gap_s")


def _listed_track(number: int, source: KnownSource, centre_m: Floats) -> Records:
    """As `origin.place_at`, with the error of the place turned into that of m."""
    place_m = np.array([getattr(source, axis) for axis in AXES])
    away_m = place_m - centre_m + [0.0, 0.0, 1e-6]
    toward, distance_m = away_m / np.linalg.norm(away_m), max(float(np.linalg.norm(away_m)), KM)
    per_km, angle = KM / distance_m, source.error_m / distance_m
    across, along = (angle * (1.0 + per_km)) ** 2, (angle * per_km) ** 2
    track = np.zeros(1, TRACK)
    track["anchor_m"], track["m"] = place_m - toward * distance_m, toward * (1.0 + per_km)
    track["place_covariance"] = (
        across * np.eye(3) + (along - across) * np.outer(toward, toward)
    ).ravel()
    track["kind"], track["fixed"], track["id"], track["events"] = Kind.listed, True, number, 1
    track["scatter"], track["scatter_ndf"] = 2.0, 4.0
    return track


class Memory:
    """Listed sources have the ids 1, 2, ... in their order. Learnt ones outlive a reload."""

    def __init__(self) -> None:
        self.sources = new_sources()
        self._state, self._listed = self.sources.state[0], tuple[KnownSource, ...]()
        self._census = np.zeros(TRACKS, census.ENTRY)
        self._take_census = entry(census.take_census, self.sources, self._census)
        self._vetoed_share = entry(census.vetoed_share, self.sources, False)

    @property
    def _tracks(self) -> Records:
        return self.sources.tracks[: self._state["tracks"]]

    def _set_tracks(self, parts: Iterable[Records]) -> None:
        tracks = np.concatenate(list(parts))[:TRACKS]
        self.sources.tracks[:TRACKS] = np.zeros(1, TRACK)
        self.sources.tracks[: len(tracks)], self._state["tracks"] = tracks, len(tracks)

    def configure(self, veto: Veto, layout: Layout) -> None:
        self._state["forget_s"], self._state["max_residual_ns"] = (
            veto.forget_s,
            veto.max_residual_ns,
        )
        centre_m = layout.position_m.mean(axis=0)
        if not self._state["births"][1]:
            self.sources.probes["centre_m"] = centre_m
        if veto.sources != self._listed:
            listed = [
                _listed_track(n, source, centre_m) for n, source in enumerate(veto.sources, 1)
            ]
            for track in listed:
                track["first_s"] = track["last_s"] = self._state["clock_s"]
            self._set_tracks([*listed, self._tracks[self._tracks["kind"] != Kind.listed]])
            self._listed = veto.sources

    def vetoed_share(self, whole_sphere: bool) -> float:
        return self._vetoed_share(self.sources, whole_sphere)

    def census(self) -> Records:
        """An ENTRY for each source that is listed or confirmed."""
        return self._census[: self._take_census(self.sources, self._census)]

    def describe(self) -> list[Message]:
        """The census, as the heartbeat gives it."""
        found = self.census()
        rows = [dict(zip(found.dtype.names or (), row, strict=True)) for row in found.tolist()]
        for row in rows:
            row["name"] = (
                self._listed[row["id"] - 1].name if row["id"] <= len(self._listed) else None
            )
        return [
            {
                k: None if isinstance(v, float) and not math.isfinite(v) else v
                for k, v in row.items()
            }
            for row in rows
        ]

    def lasting(self) -> list[Message]:
        """What is worth keeping over a restart: the learnt sources that stand still."""
        tracks = self._tracks[np.isin(self._tracks["id"], self.census()["id"])]
        tracks = tracks[(tracks["kind"] == Kind.confirmed) & tracks["fixed"]]
        ages_s = self._state["clock_s"] - tracks["first_s"]
        return [
            {**{name: track[name].tolist() for name in _STORED}, "age_s": float(age_s)}
            for track, age_s in zip(tracks, ages_s, strict=True)
        ]

    def restore(self, stored: list[Any]) -> None:
        """Takes what `lasting` gave. Raises ValueError, and changes nothing, if it is not that."""
        tracks = np.zeros(len(stored), TRACK)
        try:
            for track, entry_ in zip(tracks, stored, strict=True):
                for name in _STORED:
                    track[name] = entry_[name]
                track["first_s"] = self._state["clock_s"] - entry_["age_s"]
            np.linalg.cholesky(tracks["place_covariance"].reshape(-1, 3, 3))
        except (KeyError, TypeError, OverflowError, ValueError) as error:
            raise ValueError(f"a source in it is incomplete or impossible ({error})") from None
        tracks["kind"], tracks["fixed"], tracks["scatter_ndf"] = Kind.confirmed, True, 50.0
        tracks["last_s"] = self._state["clock_s"]
        self._set_tracks([self._tracks, tracks])
        self._state["next_id"] = max(self._state["next_id"], tracks["id"].max(initial=0) + 1)
