"""Fixtures that all tests share."""

import os
from pathlib import Path

import ipyparallel
import matplotlib
import pytest
from hypothesis import settings

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")
SLOW_FILES = (
    "manual/",
    "independent/",
    "release/",
    "test_public_names",
    "test_package",
)


def pytest_collection_modifyitems(items):
    """Slow files go first, so that no worker is left running one alone at the end."""
    items.sort(key=lambda item: not any(name in item.nodeid.split("::")[0] for name in SLOW_FILES))


@pytest.fixture(scope="session", autouse=True)
def _hidden_pack(tmp_path_factory):
    """The default PSF follows the pack, so only tests that take `calibration_pack` see it."""
    named = os.environ.get("THREEML_IXPE_DATA")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("THREEML_IXPE_DATA", str(tmp_path_factory.mktemp("no_pack")))
        yield named


@pytest.fixture
def calibration_pack(_hidden_pack, monkeypatch):
    if not _hidden_pack:
        pytest.skip("set THREEML_IXPE_DATA to the calibration pack")
    monkeypatch.setenv("THREEML_IXPE_DATA", _hidden_pack)
    return Path(_hidden_pack)


@pytest.fixture(scope="session")
def reference_data():
    if not os.environ.get("THREEML_IXPE_REFERENCE"):
        pytest.skip("set THREEML_IXPE_REFERENCE to the folder of reference data")
    return Path(os.environ["THREEML_IXPE_REFERENCE"])


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """Two engines on loopback."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("IPYTHONDIR", str(tmp_path_factory.mktemp("ipython")))
        patch.delenv("NUMBA_NUM_THREADS", raising=False)
        patch.setenv("MPLBACKEND", "Agg")
        with ipyparallel.Cluster(
            n=2, cluster_id="", controller_ip="127.0.0.1", controller_location="127.0.0.1"
        ) as client:
            yield client
