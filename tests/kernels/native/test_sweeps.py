import numpy as np
import pytest

from wavetag_kernels.native.compiler import entry
from wavetag_kernels.plane.moments import weigh
from wavetag_kernels.plane.table import TIME, VARIANCE, earliest_row, new_table


def summary(table, n):
    centre = weigh(table, n, 0.0)
    return centre.time_ns, centre.used, earliest_row(table, n)


@pytest.mark.parametrize("stale", [np.nan, -np.inf, -1e300, 0.0])
def test_a_sweep_takes_every_row_and_nothing_that_lies_beyond(rng, stale):
    compiled = entry(summary, new_table(1), 0, cache=False)
    for n in range(2, 35):
        table = new_table(n)
        table[:] = stale
        table[:n] = rng.uniform(1, 100, (n, table.shape[1]))
        table[table[:n, TIME].argmin(), VARIANCE] = np.inf
        time_ns, weight = table[:n, TIME].copy(), 1 / table[:n, VARIANCE]
        expected = np.average(time_ns, weights=weight), n - 1, time_ns.argsort()[1]
        assert compiled(table, n) == pytest.approx(expected, rel=1e-13)


def test_a_table_stored_by_row_is_refused():
    with pytest.raises(TypeError, match="stored by column"):
        entry(lambda table: weigh(table, 8, 0.0).used, np.zeros((8, 7)), cache=False)
