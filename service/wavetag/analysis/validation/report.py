"""The validation report: one HTML file that needs nothing beside it."""

from pathlib import Path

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


def write_report(
    path: Path,
    sample: Sample,
    config: Config,
    seed: int,
    efficiency: Efficiency,
    rejection: Rejection,
    dirtiness: Dirtiness,
) -> str:
    """Returns the headline figures, as lines of text."""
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
    return "\n".join([*lines, dirtiness.summary(), rejection.summary()])
