import gc
import os

# Before NumPy loads. Its idle threads would spin, and take a core from the other tests.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import msgpack
import numpy as np
import pytest
from hypothesis import settings

from rig import Bench, worker_here
from wavetag.site.settings import Config
from wavetag.trigger.pipeline import Pipeline

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

for name in [name for name in os.environ if name.startswith("WAVETAG_") and "CACHE" not in name]:
    del os.environ[name]

gc.set_threshold(100_000)  # as the command does: the imports make many objects that live on


# Tests with sockets mostly wait, and the others mostly compute. `make test` has five workers. Three
# get a queue of the first kind each, so the other two can keep two cores busy from the start.
_WAITING_QUEUES = 3


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The slow tests go first, so that no worker is left alone with one at the end."""
    for number, item in enumerate(item for item in items if "bench" in item.fixturenames):
        item.add_marker(pytest.mark.slow)
        if not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group(f"waiting{number % _WAITING_QUEUES}"))
    items.sort(key=lambda item: not item.get_closest_marker("slow"))


def pytest_runtest_setup(item):
    """A worker that has come to the tests that compute gives way to those that must keep time."""
    if hasattr(item.config, "workerinput") and "bench" not in item.fixturenames:
        os.setpriority(os.PRIO_PROCESS, 0, max(os.getpriority(os.PRIO_PROCESS, 0), 5))


def pytest_collection_finish():
    gc.freeze()  # or each full collection would walk through all that was imported


@pytest.fixture
def rng():
    return np.random.default_rng(2408)


@pytest.fixture
def bench(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    with Bench(tmp_path) as made:
        yield made


@pytest.fixture
def client():
    with worker_here() as made:
        yield made


class Tagger(Pipeline):
    """The pipeline, with maps in and out. The msgpack library is the check on our own codec."""

    def __init__(self, layout=None, **tables):
        super().__init__(Config.model_validate(tables), layout)

    def __call__(self, packet, topic=b""):
        payload = packet if isinstance(packet, bytes) else msgpack.packb(packet)
        topic, tag = self.process(payload, topic)
        return msgpack.unpackb(tag) | {"topic": topic}


@pytest.fixture(scope="session")
def tagger():
    return Tagger
