"""Hours of aircraft over an array whose clocks drift and step. It shares no code with `align`."""

import numpy as np
import pandas as pd
from astropy import units
from astropy.coordinates import EarthLocation

import wavetag
from reference import EPOCH_NS, apart_deg, plane_times

LATITUDE, LONGITUDE, ALTITUDE = 40.955, 93.973, 1231.0
SITE = f"[site]\nlatitude_deg = {LATITUDE}\nlongitude_deg = {LONGITUDE}\naltitude_m = {ALTITUDE}\n"


def _degrees(place_m):
    (sin_a, sin_o), (cos_a, cos_o) = (
        f(np.radians([LATITUDE, LONGITUDE])) for f in (np.sin, np.cos)
    )
    axes = [
        [-sin_a * cos_o, -sin_a * sin_o, cos_a],
        [sin_o, -cos_o, 0],
        [cos_a * cos_o, cos_a * sin_o, sin_a],
    ]
    zero_m = units.Quantity(
        EarthLocation.from_geodetic(LONGITUDE, LATITUDE, ALTITUDE).geocentric
    ).value
    found = EarthLocation.from_geocentric(*(zero_m + place_m @ axes).T, unit="m")
    return found.lat.deg, found.lon.deg, found.height.value


class Trial:
    """As GRAND's clocks may be: `size` scales their offsets, drifts and steps."""

    def __init__(self, seed, position_m, hours=3.0, size=1.0, pulses=300):
        rng, count = np.random.default_rng(seed), len(position_m)
        self._rng, self.position_m, self.span_s = rng, position_m, 3600 * hours
        self._level_ns, self._drift_ns = size * rng.normal(0, [[15], [3.4]], (2, count))
        self._step_ns = size * rng.normal(0, 25, count) * (rng.random(count) < 0.5)
        self._step_s = rng.uniform(0, self.span_s, count)
        times_s = [rng.uniform(0, self.span_s, round(self.span_s * pulses / 600))]
        sources_m, reports = [np.tile([21e3, -9e3, 400.0], (len(times_s[0]), 1))], []
        for start_s in np.arange(0, self.span_s - 1, 300):
            heading = np.exp(2j * np.pi * rng.random())
            aside, speed, up_m = rng.uniform([-30e3, 200, 7e3], [30e3, 260, 11e3])

            def path_m(time_s):
                ground = heading * (1j * aside + speed * (time_s - start_s - 150))  # noqa: B023
                return np.c_[ground.real, ground.imag, up_m + 0 * time_s]  # noqa: B023

            times_s.append(start_s + rng.uniform(0, 300, pulses))
            sources_m.append(path_m(times_s[-1]))
            if rng.random() < 0.7:
                at_s = np.arange(start_s - 20, start_s + 320, 5.0)
                said_m = path_m(at_s - rng.normal(0, 0.3)) + rng.normal(0, 20, (len(at_s), 3))
                lat, lon, height_m = _degrees(np.add(said_m, [0, 0, rng.normal(0, 30)]))
                names = {"time": EPOCH_NS // 10**9 + at_s, "icao24": f"7{len(reports):05x}"}
                place = {
                    "lat": lat,
                    "lon": lon,
                    "geoaltitude": height_m,
                    "baroaltitude": height_m - 300,
                }
                reports.append(pd.DataFrame(names | place))
        self.flights = pd.concat(reports)
        order = np.concatenate(times_s).argsort()
        self.hits = self._hits(np.concatenate(times_s)[order], np.concatenate(sources_m)[order])

    def offsets_ns(self, rows, time_s):
        stepped_ns = self._step_ns[rows] * (time_s > self._step_s[rows])
        return self._level_ns[rows] + self._drift_ns[rows] * time_s / 3600 + stepped_ns

    def _hits(self, times_s, sources_m):
        rng, position_m = self._rng, self.position_m
        nearest = np.linalg.norm(position_m[:, None] - position_m, axis=2).argsort(axis=1)[:, :30]
        sizes = rng.integers(8, 31, len(times_s))
        rows = nearest[rng.integers(len(position_m), size=len(times_s))][
            np.arange(30) < sizes[:, None]
        ]
        event, up_m = np.repeat(np.arange(len(times_s)), sizes), np.array([0, 0, ALTITUDE])
        index = np.concatenate(
            [
                wavetag.mean_refractive_index(
                    sources_m[event[part]] + up_m, position_m[rows[part]] + up_m
                )
                for part in np.array_split(np.arange(len(rows)), 1 + len(rows) // 20_000)
            ]
        )
        time_ns = index * np.linalg.norm(sources_m[event] - position_m[rows], axis=1) / 0.299792458
        time_ns += self.offsets_ns(rows, times_s[event]) + 6 * rng.standard_t(4, len(rows))
        t0_ns = EPOCH_NS + (1e9 * times_s).astype(int)[event]
        return pd.DataFrame(
            {"event": event, "antenna": rows, "t0_ns": t0_ns, "time_ns": time_ns.round(1)}
        )

    def save(self, folder):
        """Returns the command, without its flights."""
        self.hits.to_parquet(folder / "events.parquet")
        self.flights.to_csv(folder / "flights.csv", index=False)
        places = pd.DataFrame(self.position_m, columns=["north_m", "west_m", "up_m"])
        places.to_csv(folder / "layout.csv", index_label="id")
        (folder / "site.toml").write_text(SITE)
        files = "--layout", folder / "layout.csv", "--config", folder / "site.toml"
        return "align", folder / "events.parquet", *files, "--out", folder / "aligned.csv"

    def error_deg(self, layout):
        """The median, of noiseless plane waves on seven neighbouring antennas at random times."""
        rng, errors_deg, table = np.random.default_rng(0), [], pd.read_csv(layout)
        for name, blank in (
            ("valid_from", "1970-01-01T00:00:00Z"),
            ("valid_until", "2200-01-01T00:00:00Z"),
        ):
            dates = table[name].fillna(blank) if name in table else pd.Series(blank, table.index)
            table[name] = (
                pd.to_datetime(dates, format="ISO8601") - pd.Timestamp(EPOCH_NS, tz="UTC")
            ).dt.total_seconds()
        for time_s in rng.uniform(0, self.span_s, 300):
            rows = np.linalg.norm(self.position_m - rng.choice(self.position_m), axis=1).argsort()[
                :7
            ]
            then = table[(table.valid_from <= time_s) & (time_s < table.valid_until)].set_index(
                "id"
            )
            known_ns = then.offset_ns[rows].to_numpy() if "offset_ns" in then else 0.0
            truth = rng.uniform(60, 82), rng.uniform(0, 360)
            time_ns = (
                plane_times(self.position_m[rows], *truth)
                + self.offsets_ns(rows, time_s)
                - known_ns
            )
            fit = wavetag.reconstruct(self.position_m[rows], time_ns)
            errors_deg.append(
                apart_deg({"zenith_deg": fit.zenith_deg, "azimuth_deg": fit.azimuth_deg}, *truth)
            )
        return float(np.median(errors_deg))
