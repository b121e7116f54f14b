"""The validation report: one HTML file that needs nothing beside it."""

from pathlib import Path
from typing import Any

import numpy as np

from wavetag.analysis.calibration.axes import compare, with_amplitudes
from wavetag.analysis.plots.pages import embedded, render
from wavetag.analysis.samples import LEVELS, Sample
from wavetag.analysis.validation import study_plots
from wavetag.analysis.validation.dirtiness import Dirtiness, dirtiness_plot
from wavetag.analysis.validation.efficiency import Efficiency
from wavetag.analysis.validation.rejection import Rejection, rejection_plot
from wavetag.analysis.validation.studies import REALISATIONS, Studies
from wavetag.site.settings import Config
from wavetag.software import SOFTWARE
from wavetag.wire.format import Message


def _plain(value: Any) -> Any:
    """Named tuples become maps, and arrays lists."""
    value = value._asdict() if hasattr(value, "_asdict") else value
    if isinstance(value, dict):
        return {str(key): _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def write_report(
    path: Path,
    sample: Sample,
    config: Config,
    seed: int,
    efficiency: Efficiency,
    rejection: Rejection,
    dirtiness: Dirtiness,
) -> tuple[str, Message]:
    """Returns the headline figures as lines of text, and the page's figures by name."""
    settings, lit = config.fit, with_amplitudes(sample)
    comparison = compare(lit, config) if len(lit) and config.axis.enabled else []
    studies = Studies(sample, settings, seed)
    zenith_deg, sizes = studies.bin_zenith_deg, np.array([part.sum() for _, part in studies.bins])
    accuracy = {name: studies.estimators(name) for name in studies.sets}
    coverage = {name: studies.coverage(name) for name in studies.sets}
    scatter, bias = studies.scatter(), studies.index_bias()
    figures = {
        "rejection": rejection_plot(rejection),
        "efficiency": study_plots.efficiency_plot(efficiency),
        "dirtiness": dirtiness_plot(dirtiness),
        "accuracy": study_plots.accuracy_plot(zenith_deg, accuracy),
        "scatter": study_plots.scatter_plot(scatter),
        "coverage": study_plots.coverage_plot(
            zenith_deg, sizes, {k: v[0] for k, v in coverage.items()}
        ),
        "index": study_plots.index_plot(zenith_deg, bias),
    }
    page = render(
        "validation/report.html",
        rejection=rejection,
        sample=sample,
        simulated=sample.source_m is not None,
        settings=settings,
        seed=seed,
        bins=[(name, int(part.sum())) for name, part in studies.bins],
        levels=LEVELS,
        realisations=REALISATIONS,
        images={name: embedded(figure) for name, figure in figures.items()},
        accuracy=accuracy,
        coverage=coverage,
        scatter=scatter,
        bias=bias,
        comparison=comparison,
        efficiency=efficiency,
        dirtiness=dirtiness,
    )
    path.write_text(page, encoding="utf-8")
    lines = [f"{sample.name}, {len(sample)} events"]
    for name in studies.sets:
        shares = ", ".join(f"{share:.1%}" for share in coverage[name][1])
        error_deg = accuracy[name]["semi-analytical"].psi_deg.overall
        lines.append(
            f"{name}: mean error {error_deg:.3f}°; 68%, 95% and 99.5% regions hold {shares}"
        )
    for part in comparison[:1]:
        shares = ", ".join(f"{share:.1%}" for share in part.coverage[1])
        lines.append(
            f"axis: median error {part.median_deg[1]:.3f}° (plane {part.median_deg[0]:.3f}°), "
            f"mean {part.mean_deg[1]:.3f}°; its regions hold {shares}"
        )
    _, size, kept, lost, covered = efficiency.overall()
    causes = (
        "; lost to " + ", ".join(f"{cause} {n}" for cause, n in lost.most_common()) if lost else ""
    )
    among = f" among {efficiency.background}" if efficiency.background else ""
    lines.append(f"selection{among}: keeps {kept} of {size} showers ({kept / size:.1%}){causes}")
    span = f"{efficiency.zenith_deg.min():.0f}° to {efficiency.zenith_deg.max():.0f}°"
    shares = ", ".join(f"{share:.1%}" for share in covered)
    lines.append(f"error_deg from the times alone, at {span}: its regions hold {shares}")
    numbers = {
        "software": SOFTWARE,
        "sample": sample.name,
        "events": len(sample),
        "seed": seed,
        "levels": LEVELS,
        "selection": efficiency.overall(),
        "selection_by_zenith": efficiency.by_zenith(),
        "selection_by_size": efficiency.by_size(),
        "background": efficiency.background,
        "by_random_hz": {f"{hz:g}": each.overall() for hz, each in dirtiness.by_rate.items()},
        "rejection": [
            {"name": name, "kept": share, "false": count, "false_per_day": rejection.per_day(count)}
            for name, share, count in rejection.rows()
        ],
        "zenith_bins_deg": zenith_deg,
        "accuracy": accuracy,
        "coverage": {
            name: {"by_zenith": own[0], "overall": own[1]} for name, own in coverage.items()
        },
        "index_bias": bias,
        "axis": comparison,
    }
    return "\n".join([*lines, dirtiness.summary(), rejection.summary()]), _plain(numbers)
