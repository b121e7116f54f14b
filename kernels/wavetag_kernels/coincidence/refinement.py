"""Whether the hits near a plane are a shower's front, and which of them belong to it."""

import math

from wavetag_kernels.aliases import Integers
from wavetag_kernels.coincidence import tuning
from wavetag_kernels.coincidence.consensus import (
    FREE,
    TRIAL,
    Cluster,
    Plane,
    Search,
    new_cluster,
    off_plane_ns,
)
from wavetag_kernels.geometry import DEG_PER_RAD, add_scaled, dot, scaled
from wavetag_kernels.matrices import quadratic
from wavetag_kernels.native.compiler import inline, kernel, part
from wavetag_kernels.plane.fit import FitOptions, PlaneFit, propagation
from wavetag_kernels.plane.moments import weigh
from wavetag_kernels.plane.shared import fit_plane
from wavetag_kernels.plane.table import TIME, copy_row, position
from wavetag_kernels.selection.showers import FrontRules, is_nearby, is_too_near, residual_share
from wavetag_kernels.selection.sphere import Sphere, path_m, ray_to
from wavetag_kernels.selection.sphere_fit import fit_sphere

EXAMPLES = {"cluster": new_cluster(1, 1)}


@inline
def relabel(labels: Integers, n: int, old: int, new: int) -> None:
    for i in range(n):
        labels[i] = new if labels[i] == old else labels[i]


@inline
def _gather(cluster: Cluster, n: int, plane: Plane, tolerance_ns: float) -> int:
    """Put on trial each antenna's free hit nearest to the plane, and copy those to `subset`."""
    table, labels, size = cluster.table, cluster.labels, 0
    relabel(labels, n, TRIAL, FREE)
    for i in range(n):
        cluster.voter[cluster.rows[i]] = -1
    for i in range(n):
        rival, miss_ns = cluster.voter[cluster.rows[i]], off_plane_ns(table, i, plane)
        to_beat_ns = tolerance_ns if rival < 0 else off_plane_ns(table, rival, plane)
        if labels[i] == FREE and miss_ns < to_beat_ns:
            cluster.voter[cluster.rows[i]] = i
    for i in range(n):
        if cluster.voter[cluster.rows[i]] == i:
            labels[i] = TRIAL
            copy_row(table, i, cluster.subset, size)
            size += 1
    return size


@kernel
def _is_front(
    cluster: Cluster, n: int, plane: Plane, search: Search, options: FitOptions, rules: FrontRules
) -> bool:
    """Refit and regather until the trial settles. It holds if it tested like a distant source."""
    previous, holds = 0, False
    for _ in range(tuning.REFINEMENTS):
        size = _gather(cluster, n, plane, search.tolerance_ns)
        if size < max(search.min_hits - 1, 4):
            return False
        fit = fit_plane(cluster.subset, size, options)
        near = is_nearby(fit, rules)
        holds = size >= search.min_hits and fit.residual_ns <= rules.bad_residual_ns and not near
        if size in (previous, n):
            break
        slowness, time_ns = scaled(propagation(fit), search.ns_per_m), 0.0
        for i in range(size):
            time_ns += cluster.subset[i, TIME] - dot(slowness, position(cluster.subset, i))
        plane, previous = Plane(slowness, time_ns / size), size
    return holds


@inline
def _trial_table(cluster: Cluster, n: int) -> int:
    size = 0
    for i in range(n):
        if cluster.labels[i] == TRIAL:
            copy_row(cluster.table, i, cluster.subset, size)
            size += 1
    return size


@part(**EXAMPLES)
def fit_trial(
    cluster: Cluster, n: int, options: FitOptions, rules: FrontRules
) -> tuple[float, float, Sphere, PlaneFit]:
    """Of the hits on trial, from a shower's front: χ² and rms, both infinite if the source is
    near."""
    size = _trial_table(cluster, n)
    fit = fit_plane(cluster.subset, size, options)
    sphere = fit_sphere(cluster.subset, size, fit, options.ns_per_m, math.inf)
    share = math.inf if is_too_near(fit, sphere, rules) else residual_share(fit, sphere, rules)
    return fit.chi2 * share * share, fit.residual_ns * share, sphere, fit


@kernel
def _extend(
    cluster: Cluster, n: int, search: Search, options: FitOptions, rules: FrontRules
) -> None:
    """Put on trial the hits that only the front's curvature keeps off its plane."""
    table, labels = cluster.table, cluster.labels
    for _ in range(tuning.REFINEMENTS):
        sphere, start_ns, size, added = fit_trial(cluster, n, options, rules)[2], 0.0, 0, 0
        ray = ray_to(sphere.place)
        for i in range(n):
            if labels[i] == TRIAL:
                size += 1
                miss_ns = table[i, TIME] - search.ns_per_m * path_m(ray, position(table, i))[0]
                start_ns += (miss_ns - start_ns) / size
        for i in range(n):
            if labels[i] == FREE and cluster.voter[cluster.rows[i]] < 0:
                path, slope = path_m(ray, position(table, i))
                error_ns = search.ns_per_m * math.sqrt(quadratic(sphere.covariance, slope))
                reach_ns = min(
                    tuning.SPHERE_TOLERANCE * search.tolerance_ns + tuning.SPHERE_SIGMAS * error_ns,
                    tuning.CURVED_TOLERANCES * search.tolerance_ns,
                )
                if abs(table[i, TIME] - start_ns - search.ns_per_m * path) < reach_ns:
                    labels[i], cluster.voter[cluster.rows[i]], added = TRIAL, i, added + 1
        if not added:
            break


@inline
def _is_isolated(cluster: Cluster, n: int, hit: int) -> bool:
    for i in range(n):
        if i != hit and cluster.labels[i] == TRIAL and cluster.groups[i] == cluster.groups[hit]:
            return False
    return True


@kernel
def _is_chance_hit(
    cluster: Cluster, n: int, hit: int, chi2: float, options: FitOptions, rules: FrontRules
) -> bool:
    """Whether the front is better without a hit that is now off trial. A shower's hits lie around
    its axis. One beyond them stays only if it does not turn the plane, as a chance hit does."""
    without, _, _, fit = fit_trial(cluster, n, options, rules)
    size, k, widest_m2 = int(fit.hit_count), propagation(fit), 0.0
    centre_m = weigh(cluster.subset, size, 0.0).position_m
    for i in range(size + 1):
        p = add_scaled(
            position(cluster.subset, i) if i < size else position(cluster.table, hit),
            centre_m,
            -1.0,
        )
        off_axis_m2 = dot(p, p) - dot(p, k) ** 2
        widest_m2 = max(widest_m2, off_axis_m2) if i < size else widest_m2
    scatter = max(without / (size - 3.0), 1.0)
    if not chi2 - without <= tuning.CHANCE_HIT_CHI2 * scatter:
        return True
    if off_axis_m2 < tuning.FAR_WIDTHS**2 * widest_m2:
        return False
    copy_row(cluster.table, hit, cluster.subset, size)
    turn = add_scaled(propagation(fit_plane(cluster.subset, size + 1, options)), k, -1.0)
    return (
        dot(turn, turn) * DEG_PER_RAD**2 > (tuning.TURN_SIGMAS * fit.sigma_psi_deg) ** 2 * scatter
    )


@kernel
def _shed_chance_hits(
    cluster: Cluster, n: int, search: Search, options: FitOptions, rules: FrontRules
) -> None:
    """Of the hits that a gap parts from all the others."""
    labels, size, tested = cluster.labels, 0, 0
    for i in range(n):
        size += labels[i] == TRIAL
    for i in range(n):
        if (
            labels[i] == TRIAL
            and size > search.min_hits
            and tested < tuning.MAX_ISOLATED
            and _is_isolated(cluster, n, i)
        ):
            chi2, tested = fit_trial(cluster, n, options, rules)[0], tested + 1
            labels[i] = FREE
            if _is_chance_hit(cluster, n, i, chi2, options, rules):
                size -= 1
            else:
                labels[i] = TRIAL


@part(**EXAMPLES)
def is_event(
    cluster: Cluster, n: int, plane: Plane, search: Search, options: FitOptions, rules: FrontRules
) -> bool:
    """Whether the hits near a plane make a plane front, or a shower's curved one. They stay on
    trial."""
    is_plane = _is_front(cluster, n, plane, search, options, rules)
    if is_plane and _trial_table(cluster, n) < n:
        _extend(cluster, n, search, options, rules)
    elif (
        not is_plane
        and _gather(cluster, n, plane, tuning.CURVED_TOLERANCES * search.tolerance_ns)
        < search.min_hits
    ):
        return False
    _shed_chance_hits(cluster, n, search, options, rules)
    return is_plane or fit_trial(cluster, n, options, rules)[1] <= rules.good_residual_ns
