"""The pool: the hits that no front has taken yet, and all else that a search writes to."""

import math

import numpy as np

from wavetag_kernels.aliases import Floats, Integers
from wavetag_kernels.native.bundle import Bundle
from wavetag_kernels.native.compiler import inline
from wavetag_kernels.native.sweeps import empty_table, load, store, sweep
from wavetag_kernels.plane.table import TIME, VARIANCE, X, Y, Z, new_table
from wavetag_kernels.records import Record, Records
from wavetag_kernels.selection.search import tuning

# A row of the pool begins with the hit's place, and its time as a path: ℓ = c′t, in metres.
(
    PATH,
    PRECISION,  # 1/σ² of the path
    PULL,  # its weight in the fit of the front on trial; 0 if it is not on that front
    NEXT_PULL,  # the same for the next round
    ODDS,  # that it belongs to that front, as the other hits tell
    STANDING,  # those odds, over what it needs
    GAIN,  # the χ² that it holds
    MISS,  # how far behind that front it is, in metres
    IN_TIME,  # 1 if its time alone would put it on that front
    BEST,  # its PULL in the best front so far, ...
    RIVAL,  # ... and in the best other choice of those hits
    BEST_IN_TIME,
    TRIED,  # 1 once quartets have been made around it
    NEARNESS,  # 1 over its squared distance from the hit that quartets are being made around
) = range(Z + 1, Z + 15)
# The labels of the hits on no front. The second is in time for one, but too far from the other hits
# for them to confirm it. Fronts count from 1.
NO_FRONT, UNCONFIRMED = 0, -1


class Found(Record):
    """A front that the search has found."""

    hits: int
    chance: float  # how many as good random hits would make; NaN if it is the whole event
    choice_error_deg: float  # 0 if its hits are not in doubt


class Progress(Record):
    hits: int  # of the event
    size: int  # of the pool
    has_twins: bool  # some antenna has several hits
    good_m: float  # the largest rms residual of a front, as a path
    rounds_left: int


class Search(Bundle):
    """The caller fills in `antennas`, and reads `labels` and `found`."""

    antennas: Integers  # of each hit, as a small number
    labels: Integers  # of each hit
    found: Records[Found]  # by label. That of NO_FRONT has the chance of a front that was refused
    progress: Records[Progress]
    pool: Floats
    rows: Integers  # where each hit of the pool is in the caller's table
    holder: Integers  # for each antenna, its hit in the front on trial
    neighbours: Integers
    chosen: Floats  # some hits, as the plane fit reads them


def new_search(hits: int, antennas: int) -> Search:
    return Search(
        antennas=np.zeros(hits, np.int64),
        labels=np.zeros(hits, np.int64),
        found=Found.array(tuning.MAX_FRONTS + 1),
        progress=Progress.array(),
        pool=empty_table(hits, NEARNESS + 1),
        rows=np.zeros(hits, np.int64),
        holder=np.zeros(antennas, np.int64),
        neighbours=np.zeros(tuning.NEIGHBOURS + 1, np.int64),
        chosen=new_table(hits),
    )


A_SEARCH = new_search(1, 1)  # for its types


@inline
def fill_pool(search: Search, table: Floats, n: int, ns_per_m: float) -> None:
    pool = search.pool
    for i in sweep(table, n):
        for column in (X, Y, Z):
            store(pool, (i, n), column, load(table, (i, n), column))
        store(pool, (i, n), PATH, load(table, (i, n), TIME) * (1.0 / ns_per_m))
        store(pool, (i, n), PRECISION, ns_per_m * ns_per_m / load(table, (i, n), VARIANCE))
    for i in range(n):
        search.rows[i] = i
    search.progress[0].hits = search.progress[0].size = n


@inline
def copy_column(pool: Floats, n: int, source: int, target: int) -> None:
    for i in sweep(pool, n):
        store(pool, (i, n), target, load(pool, (i, n), source))


@inline
def clear_column(pool: Floats, n: int, column: int) -> None:
    for i in sweep(pool, n):
        store(pool, (i, n), column, 0.0)


@inline
def take_best(search: Search, label: int) -> None:
    """Label the hits of the best front, and close up the pool without them."""
    pool, left = search.pool, 0
    for i in range(search.progress[0].size):
        if pool[i, BEST] > 0.0:
            search.labels[search.rows[i]] = label
        else:
            if pool[i, BEST_IN_TIME] > 0.0:
                search.labels[search.rows[i]] = UNCONFIRMED
            for column in range(PRECISION + 1):
                pool[left, column] = pool[i, column]
            search.rows[left] = search.rows[i]
            left += 1
    search.progress[0].size = left


@inline
def antenna_of(search: Search, hit: int) -> int:
    return int(search.antennas[search.rows[hit]])


@inline
def times_in_logs(product: float, log: float, factor: float) -> tuple[float, float]:
    """A long product is held as `product` times e to the `log`, which spares most logarithms."""
    product *= factor
    if 1e-100 < product < 1e100:
        return product, log
    return 1.0, log + math.log(product)
