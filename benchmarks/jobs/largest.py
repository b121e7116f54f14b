"""Events of the largest allowed size, made to be slow: the time of each kind, in ms."""

import time

import numpy as np

from wavetag.site.settings import Config
from wavetag.trigger.pipeline import Pipeline
from wavetag.wire.format import MAX_HITS, pack


def job():
    rng = np.random.default_rng(1)
    position_m = rng.uniform(-1e4, 1e4, (MAX_HITS, 3)) * [1, 1, 0.01]
    fronts_ns = position_m @ np.array([[3.0, 1.0, -2.0], [0.5, 2.5, 1.0], [-1.4, -2.0, -2.5]])
    front_ns, lots = fronts_ns[:, 0], rng.random(MAX_HITS)
    kinds = (
        {"time_ns": rng.uniform(0, 5e4, MAX_HITS)},
        {"time_ns": rng.normal(front_ns, 90)},
        {"time_ns": front_ns + (lots < 0.05) * rng.uniform(-2000, 2000, MAX_HITS)},
        {"time_ns": np.choose((3 * lots).astype(int), fronts_ns.T)},
        {"time_ns": rng.normal(front_ns, 300), "antenna": np.arange(MAX_HITS) // 2},
    )
    common = {"event": 1, "t0_ns": 10**18, "position_m": position_m.tolist()}
    payloads = [
        pack(common | {key: column.round().astype(int).tolist() for key, column in kind.items()})
        for kind in kinds
    ]
    pipelines = Pipeline(), Pipeline(Config.model_validate({"fit": {"sigma_ns": 2}}))

    def each_ms():
        times_ms = []
        for pipeline in pipelines:
            for payload in payloads:
                start_ns = time.perf_counter_ns()
                assert pipeline.process(payload)[0] != b"tag.error"
                times_ms.append((time.perf_counter_ns() - start_ns) / 1e6)
        return times_ms

    return each_ms
