"""The two passes of `exposure`: a survey of the season's tags, and throws into each of its
slices."""

import contextlib
import functools
import itertools
import math
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from wavetag.analysis.exposure.conditions import Survey, survey
from wavetag.analysis.exposure.result import Exposure
from wavetag.analysis.exposure.throwing import Job, Terms, throw_into, throw_into_slice
from wavetag.detector.account import Account
from wavetag.errors import WARNING, InputError, Notes, RunError
from wavetag.files.season_index import read_index
from wavetag.offline.run import OfflineRun
from wavetag.ranking.from_files import account_of
from wavetag.readers.opening import season_in
from wavetag.readers.source import Source
from wavetag.season.cluster import Workers, connected
from wavetag.season.revisiting import setup_of, source_of, stored_slices, whole_source
from wavetag.season.run import Progress
from wavetag.season.slicing import Slice
from wavetag.simulation.showers import ShowerModel, thresholds_of
from wavetag.site.layout import Layout
from wavetag.site.settings import Config
from wavetag.software import SOFTWARE
from wavetag.tags.from_parquet import Season
from wavetag_kernels.aliases import Floats

_TESTED_DEG = 60.0, 88.0
_FAINT_SHARE = 0.02  # of the hits, which lie under what is taken for the threshold
_LOOKED_AT, _MANY_EVENTS = 4, 1000  # blocks, for the amplitudes; and events, for the DAQ's rule
_SLICES_ALONE = 2  # so few are done sooner than a local cluster starts
_WAIT_S = 3600.0  # for a worker


class Request(NamedTuple):
    zenith_deg: tuple[float, float]
    threshold_uv_m: float | None
    min_score: float | None
    min_antennas: int | None
    throws: int
    seed: int
    client: Any
    workers: int | None


def _check(request: Request, note: Notes) -> None:
    low, high = request.zenith_deg
    if not 0 <= low < high < 90:
        raise InputError(f"the zenith angles must rise, from 0° to under 90°; not {low:g}:{high:g}")
    threshold = request.threshold_uv_m
    if request.throws < 1 or (threshold is not None and not 0 < threshold < math.inf):
        raise InputError("the threshold and the number of throws must be positive")
    if low < _TESTED_DEG[0] or high > _TESTED_DEG[1]:
        note(f"{WARNING}the model of a shower is poor below 60°, and untested above 88°")


def _amplitudes(source: Source) -> Floats:
    blocks = itertools.islice(source.blocks, _LOOKED_AT)
    found = [block.hits.amplitude for block in blocks if block.hits.amplitude is not None]
    amplitudes = np.concatenate([np.zeros(0), *found])
    return amplitudes[amplitudes > 0]


def _require_thresholds(array: Layout, config: Config, amplitudes: Floats) -> None:
    if not np.isnan(thresholds_of(array, config)[~array.masked]).any():
        return
    advice = "The season has no amplitudes that could suggest it"
    if len(amplitudes):
        faint = np.quantile(amplitudes, _FAINT_SHARE) / ShowerModel(array, config).units_per_uv_m
        advice = f"The season's amplitudes suggest about {faint:.3g}"
        advice += ", if they are in µV/m" * math.isnan(config.energy.offset_in_force)
    raise InputError(
        "the setting array.threshold_uv_m is missing, which is the peak field in µV/m at which an "
        f"antenna triggers. {advice}. Give it with --threshold-uv-m, or in a file with --config"
    )


def _survey(
    folder: Path, parts: list[Slice], config: Config, layout: Layout | None, note: Notes
) -> Survey:
    """The counts must be those of the selection that the thrown showers meet. So the stored tags
    serve only if this very code made them, of just these events."""
    index, season = read_index(folder), Season(folder, note)
    is_same = index.get("software") == SOFTWARE and not index["kept"]
    if not is_same:
        note(
            f"{WARNING}another version tagged {folder}. Its stored hits are tagged again for this, "
            "so the counts may differ from those of its own tags"
        )
    if is_same and layout and parts[0].is_whole_season:
        return survey(str(folder), season, season.context, account_of(season), note)._replace(
            layout=layout
        )
    run = OfflineRun(whole_source(folder, layout, config.site.clock), config, note, hits=True)
    return survey(str(folder), run, run.context, Account(run.watcher), note)


def _watched(source: Source, progress: Progress, done: int, total: int) -> Source:
    def blocks() -> Iterator[Any]:
        for block in source.blocks:
            progress(
                "Throwing showers (%)", int(99 * (done + (source.progress() or 0)) / total), 100
            )
            yield block

    return replace(source, blocks=blocks())


def _throw_all(
    folder: Path, terms: Terms, jobs: list[Job], request: Request, note: Notes, progress: Progress
) -> NDArray[Any]:
    each = dict[int, NDArray[Any]]()
    with contextlib.ExitStack() as stack:
        if request.client is None and (request.workers == 1 or len(jobs) <= _SLICES_ALONE):
            for job in jobs:
                source = source_of([job.part], terms.layout, str(folder))
                each[job.seed[1]] = throw_into(
                    _watched(source, progress, len(each), len(jobs)), terms, job
                )
            progress("Throwing showers (%)", 100, 100)
        else:
            work = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            client = stack.enter_context(connected(request.client, request.workers, work))
            task = functools.partial(throw_into_slice, terms)
            progress("Throwing showers into slices", 0, len(jobs))
            for job, is_done, throws in Workers(client, folder, note, _WAIT_S).run_all(task, jobs):
                if not is_done:
                    raise RunError(
                        f"the workers died on {job.part.name}, perhaps for lack of memory"
                    )
                each[job.seed[1]] = throws
                progress("Throwing showers into slices", len(each), len(jobs))
    return np.concatenate([each[number] for number in sorted(each)])


def measure(given: Path, request: Request, note: Notes, progress: Progress) -> Exposure:
    if not (season := season_in(given)):
        raise InputError(f"{given} is no season; make one with `wavetag process`")
    _check(request, note)
    config, layout = setup_of(folder := season.absolute())
    if request.threshold_uv_m:
        array = config.array.model_copy(update={"threshold_uv_m": request.threshold_uv_m})
        config = config.model_copy(update={"array": array})
    parts = stored_slices(folder, config.site.clock)
    amplitudes = _amplitudes(source_of(parts, layout, str(folder)))
    if layout:  # before the wait
        _require_thresholds(layout, config, amplitudes)
    if not parts[0].is_whole_season:
        note(f"{WARNING}{given} has groups of events that share no veto. Only the largest counts")

    found = _survey(folder, parts, config, layout, note)
    if not found.layout or not np.isfinite(found.layout.position_m).all() or not len(found.layout):
        raise InputError(f"{given} does not say where its antennas are; process it with --layout")
    if not layout:
        note(f"{WARNING}{given} has no layout, so the array is taken to be the antennas that fired")
    _require_thresholds(found.layout, config, amplitudes)
    if config.site.magnetic_field_ut is None:
        note(f"{WARNING}site.magnetic_field_ut is not set, so every shower gets a usual field")
    least = request.min_antennas or config.cuts.min_antennas
    if found.events >= _MANY_EVENTS and found.smallest > least:
        note(
            f"{WARNING}no event has fewer than {found.smallest} hits. If the DAQ needs so many, "
            f"give --min-antennas {found.smallest}, or the exposure is too high"
        )

    min_score = -math.inf if request.min_score is None else request.min_score
    terms = Terms(
        config, found.layout, layout, request.zenith_deg, least, min_score, len(amplitudes) > 0
    )
    jobs, per_s = list[Job](), request.throws / found.conditions.live_s
    for number, part in enumerate(parts):
        if (own := found.conditions.between(part.start, part.stop)).live_s:
            jobs.append(Job(part, own, math.ceil(per_s * own.live_s), (request.seed, number)))
    result = Exposure(found, terms, _throw_all(folder, terms, jobs, request, note, progress))
    if result.totals["candidates"] and np.isnan(result.candidates["energy_eev"]).all():
        note(
            f"{WARNING}no candidate has an energy, so there is no flux. That needs amplitudes, and "
            "the setting energy.amplitude_unit"
        )
    return result
