"""`exposure`, from Python."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from wavetag.errors import Notebook
from wavetag.extras import require_extra
from wavetag.offline.api import Settings, config_of

if TYPE_CHECKING:
    from wavetag.analysis.exposure.result import Exposure


def exposure(
    season: str | os.PathLike[str],
    zenith_deg: tuple[float, float] = (65.0, 85.0),
    config: Settings = None,
    *,
    threshold_uv_m: float | None = None,
    min_score: float | None = None,
    min_antennas: int | None = None,
    throws: int = 120_000,
    seed: int = 1,
    client: Any = None,
    workers: int | None = None,
    progress: Callable[[str, int, int], None] = lambda step, done, total: None,
) -> "Exposure":
    """Throw showers into a season's own stream, and give its exposure and its flux by energy.

    Parameters:
        season: A folder that `process` wrote. It is not changed, and no raw file is needed.
        zenith_deg: The lowest and the highest zenith angle.
        config: Settings, of which only `array.threshold_uv_m` is used. The rest are the season's.
        threshold_uv_m: The peak field at which an antenna triggers, in place of that setting.
        min_score: Only candidates with this score in hindsight count.
        min_antennas: The hits that the DAQ needs for an event. The default is `cuts.min_antennas`.
        throws: How many showers to throw.
        seed: The same seed gives the same result.
        client: A Dask client, or a scheduler's address, as for `process`.
        workers: How many workers to start without one.
        progress: As for `process`.

    Returns:
        A table with a row for each bin of energy, and `live_s`, `antennas_down`, `fates` and
        `totals`. Its `plot()` draws the exposure and the flux. `to_pandas()` makes a data frame.

    Examples:
        >>> import wavetag
        >>> done = wavetag.process("run.csv", "season", workers=1)
        >>> found = wavetag.exposure("season", threshold_uv_m=110, throws=500)
        >>> bool(found.exposure_km2_sr_yr[-1] > found.exposure_km2_sr_yr[0])
        True
    """
    require_extra("exposure", "distributed", "pyarrow", "scipy")
    from wavetag.analysis.exposure.run import Request, measure

    if threshold_uv_m is None:
        threshold_uv_m = config_of(config).array.threshold_uv_m
    limits = threshold_uv_m, min_score, min_antennas
    request = Request(zenith_deg, *limits, throws, seed, client, workers)
    return measure(Path(season), request, Notebook(), progress)
