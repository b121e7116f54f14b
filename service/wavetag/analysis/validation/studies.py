"""The paper's studies (section 3 and appendix B), as numbers."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wavetag.analysis.samples import (
    Sample,
    angular_error_deg,
    coverage,
    pulls,
    wrapped_deg,
    zenith_groups,
)
from wavetag.analysis.validation.minimiser import minimise_pairs
from wavetag.arrays.results import Fits
from wavetag.simulation import physics
from wavetag.simulation.showers import unit_vectors
from wavetag.site.settings import FitSettings
from wavetag_kernels.aliases import Floats
from wavetag_kernels.atmosphere import mean_refractive_index
from wavetag_kernels.geometry import C_M_PER_NS

REALISATIONS = 10_000
_PAPER_EVENT_ZENITH_DEG = 81.26
_MAX_PAIRWISE_HITS = 1000


class Binned(NamedTuple):
    """A mean in each zenith bin, with its standard error."""

    mean: Floats
    error: Floats
    overall: float


class Accuracy(NamedTuple):
    zenith_deg: Binned  # fitted minus true
    azimuth_deg: Binned
    psi_deg: Binned
    median_psi_deg: float


class Scatter(NamedTuple):
    truth_deg: Floats
    antennas: int
    fits: Fits
    covariance_deg2: Floats  # predicted from the noiseless event
    coverage: list[float]


class Studies:
    """On the sample as given, and on plane waves over the same antennas from the same directions.

    Plane waves have no model error, so they are fitted without floors and without σ_model.
    """

    def __init__(self, sample: Sample, settings: FitSettings, seed: int) -> None:
        self._rng = np.random.default_rng(seed)
        self.sample, self.settings = sample, settings
        self.bins = zenith_groups(sample.truth_deg[:, 0])
        self.bin_zenith_deg = np.array([sample.truth_deg[part, 0].mean() for _, part in self.bins])
        bare = {"floor_zenith_deg": 0.0, "floor_across_deg": 0.0, "sigma_model": ()}
        self._bare = settings.model_copy(update=bare)
        axes = np.repeat(unit_vectors(*sample.truth_deg.T), np.diff(sample.offsets), axis=0)
        delay_m = -np.sum(sample.position_m * axes, axis=1)
        self._plane_ns = delay_m * settings.refractive_index / C_M_PER_NS
        noise_ns = self._rng.normal(0.0, sample.errors_ns(settings))
        plane = replace(sample, time_ns=self._plane_ns + noise_ns)
        self.sets = {"plane waves": (plane, self._bare), "showers": (sample, settings)}

    def _binned(self, values: Floats) -> Binned:
        parts = [values[part] for _, part in self.bins]
        errors = [part.std() / np.sqrt(max(len(part) - 1, 1)) for part in parts]
        return Binned(
            np.array([part.mean() for part in parts]), np.array(errors), float(values.mean())
        )

    def _accuracy(self, zenith_deg: Floats, azimuth_deg: Floats) -> Accuracy:
        truth = self.sample.truth_deg
        psi = angular_error_deg(zenith_deg, azimuth_deg, truth)
        zenith = self._binned(zenith_deg - truth[:, 0])
        azimuth = self._binned(wrapped_deg(azimuth_deg - truth[:, 1]))
        return Accuracy(zenith, azimuth, self._binned(psi), float(np.median(psi)))

    def estimators(self, name: str) -> dict[str, Accuracy]:
        sample, settings = self.sets[name]
        results = {}
        for label, method in (("semi-analytical", "mle"), ("projection", "projection")):
            fits = sample.fit(settings, method=method)
            results[label] = self._accuracy(fits["zenith_deg"], fits["azimuth_deg"])
        sigma_ns, found = sample.errors_ns(settings), []
        usable = np.isfinite(sample.time_ns) & np.isfinite(sample.position_m).all(axis=1)
        for event in range(len(sample)):
            rows = (sample.offsets[event] + np.flatnonzero(usable[sample.rows(event)]))[
                :_MAX_PAIRWISE_HITS
            ]
            hits = sample.position_m[rows], sample.time_ns[rows], sigma_ns[rows]
            limit_deg = 180.0 if settings.allow_upgoing else 90.0
            found.append(minimise_pairs(*hits, settings.refractive_index, limit_deg))
        results["minimiser"] = self._accuracy(*np.transpose(found))
        return results

    def coverage(self, name: str) -> tuple[Floats, list[float]]:
        """At each level: for each zenith bin, and over all."""
        sample, settings = self.sets[name]
        squared = pulls(sample.fit(settings), sample.truth_deg)[0]
        return np.array([coverage(squared[part]) for _, part in self.bins]), coverage(squared)

    def scatter(self) -> Scatter:
        """One event under many noise realisations: of typical size, and near the paper's zenith."""
        sample, sizes = self.sample, np.diff(self.sample.offsets)
        away = np.abs(sample.truth_deg[:, 0] - _PAPER_EVENT_ZENITH_DEG)
        event = int(np.argmin(away + np.abs(np.log(sizes / np.median(sizes)))))
        rows, truth = sample.rows(event), sample.truth_deg[event]
        sigma_ns, clean_ns = sample.errors_ns(self.settings)[rows], self._plane_ns[rows]
        noisy = clean_ns + self._rng.normal(0.0, sigma_ns, (REALISATIONS, len(sigma_ns)))
        copies = [(sample.position_m[rows], time_ns, sigma_ns) for time_ns in (clean_ns, *noisy)]
        fits = Sample.of("", copies, np.tile(truth, (len(copies), 1))).fit(self._bare)
        predicted, fits = fits[0].covariance_deg2, fits[1:]
        miss = np.column_stack(
            [fits["zenith_deg"] - truth[0], wrapped_deg(fits["azimuth_deg"] - truth[1])]
        )
        squared = np.einsum("ni,ij,nj->n", miss, np.linalg.inv(predicted), miss)
        return Scatter(truth, len(sigma_ns), fits, predicted, coverage(squared))

    def _sources_m(self) -> Floats:
        if self.sample.source_m is not None:
            return self.sample.source_m
        cores = [
            np.nanmean(self.sample.position_m[self.sample.rows(i)], axis=0)
            for i in range(len(self.sample))
        ]
        axes = unit_vectors(*self.sample.truth_deg.T)
        return np.array([physics.shower_maximum(c, a) for c, a in zip(cores, axes, strict=True)])

    def index_bias(self) -> dict[str, Binned]:
        sample = self.sample
        paths = (
            (source, sample.position_m[sample.rows(i)])
            for i, source in enumerate(self._sources_m())
        )
        each = np.nan_to_num(
            np.concatenate([mean_refractive_index(*path) for path in paths]), nan=1.0
        )
        indices = {"index 1": 1.0, "index 1.00014": 1.00014, "index per antenna": each}
        fits = {
            label: sample.fit(self.settings, refractive_index=n) for label, n in indices.items()
        }
        return {
            label: self._binned(f["zenith_deg"] - sample.truth_deg[:, 0])
            for label, f in fits.items()
        }
