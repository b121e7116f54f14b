"""Three clean events on eight antennas, which tests write in other forms."""

import numpy as np

POSITION_M = np.array(
    [
        *([-26.1, -7.0, 1250.0], [1066.5, 26.4, 1262.0], [434.3, 865.8, 1258.0]),
        *([-524.9, 871.9, 1244.0], [-1064.3, 9.7, 1240.0], [-490.6, -803.0, 1247.0]),
        *([512.7, -845.6, 1255.0], [1440.3, 956.1, 1266.0]),
    ]
)
TIME_NS = np.array(
    [
        [5523, 2500, 2901, 5510, 8331, 8039, 5376, 20],
        [2810, 5779, 4904, 2327, 22, 756, 3430, 7712],
        [3299, 4706, 1352, 23, 1832, 5016, 6520, 2465],
    ]
)
DIRECTIONS = [(69.93, 30.03), (59.99, 200.04), (77.80, 115.00)]
SECOND = 1_790_000_000
# event, antenna, second, nanosecond
HITS = [
    (e + 1, a + 1, SECOND + 20 * e, 400_000_000 + int(TIME_NS[e, a]))
    for e in range(3)
    for a in range(8)
]
PACKET = {
    "event": 1,
    "t0_ns": SECOND * 10**9,
    "antenna": list(range(1, 9)),
    "time_ns": TIME_NS[0].tolist(),
}


def table(header, row, hits=HITS):
    return header + "\n" + "".join(row(*hit) + "\n" for hit in hits)


def layout(header="id,north_m,west_m,up_m", row=lambda i, n, w, u: f"{i},{n},{w},{u}"):
    return table(header, row, [(i, *p) for i, p in enumerate(POSITION_M.tolist(), 1)])


def plain(hits=HITS):
    return table("event,antenna,time_ns", lambda e, a, _, t: f"{e},{a},{t % 10**6}", hits)


def geocentric_m(latitude_deg=40.99, longitude_deg=93.94):
    """The array on the WGS 84 ellipsoid, from the textbook's formulas."""
    lat, lon, squared = np.radians(latitude_deg), np.radians(longitude_deg), 6.69437999014e-3
    radius_m = 6_378_137.0 / np.sqrt(1 - squared * np.sin(lat) ** 2)
    up = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    west = np.array([np.sin(lon), -np.cos(lon), 0])
    return radius_m * up * [1, 1, 1 - squared] + POSITION_M @ [np.cross(west, up), west, up]


def assert_clean(tags, tolerance_deg=0.006):
    assert (tags.accept.tolist(), tags.n_antennas.tolist()) == ([True] * 3, [8] * 3)
    found = np.column_stack([tags.zenith_deg, tags.azimuth_deg])
    np.testing.assert_allclose(found, DIRECTIONS, atol=tolerance_deg)
