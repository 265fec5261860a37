import pytest

from plugin_tests.io.builders import write_events
from threeml_ixpe import read_observation


@pytest.fixture(scope="session")
def clean(tmp_path_factory):
    """The one detector unit of the file that `write_events` makes by default."""
    path = write_events(tmp_path_factory.mktemp("clean") / "clean.fits")
    return read_observation(path).detectors[0]


@pytest.fixture
def load(tmp_path):
    """Write an event file and read its detector unit."""

    def write_and_read(columns=None, *, exposure=None, **options):
        path = write_events(tmp_path / "events.fits", columns, **options)
        return read_observation(path, exposure=exposure).detectors[0]

    return write_and_read
