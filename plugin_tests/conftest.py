"""Fixtures that all tests share."""

import os
from pathlib import Path

import matplotlib
import pytest
from hypothesis import settings

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


def _folder_named_by(variable, what):
    if not os.environ.get(variable):
        pytest.skip(f"set {variable} to {what}")
    return Path(os.environ[variable])


@pytest.fixture(scope="session")
def calibration_pack():
    return _folder_named_by("THREEML_IXPE_DATA", "the calibration pack")


@pytest.fixture(scope="session")
def reference_data():
    return _folder_named_by("THREEML_IXPE_REFERENCE", "LeakageLib's examples and reference values")
