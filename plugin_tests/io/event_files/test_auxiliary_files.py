"""Attitude files, exposure maps and Level-1 files are matched to their event files."""

import shutil

import numpy as np
import pytest

from plugin_tests.io.builders import (
    DEC,
    PIXEL_DEG,
    RA,
    T0,
    archive_name,
    write_events,
    write_folder,
    write_primary,
)
from threeml_ixpe import IXPEWarning, read_observation
from threeml_ixpe.io.event_files.discovery import find_level1_files


def _write_map(path, seconds):
    cards = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": RA, "CRVAL2": DEC}
    write_primary(path, seconds, **cards, CRPIX1=30, CRPIX2=20, CDELT1=-PIXEL_DEG, CDELT2=PIXEL_DEG)


def test_attitude_and_exposure_map_belong_to_their_unit(tmp_path):
    write_folder(tmp_path)
    write_primary(tmp_path / "hk" / archive_name(1, "att", 1), PADYN=9.0)
    write_primary(tmp_path / "hk" / (archive_name(1, "att", 2) + ".gz"), PADYN=0.0)
    write_primary(tmp_path / "hk" / archive_name(2, "att", 2), PADYN=2.1)
    write_primary(tmp_path / "hk" / archive_name(3, "att", obs_id="01002701"), PADYN=4.2)
    _write_map(tmp_path / "auxil" / archive_name(2, "expmap2"), np.tile(np.arange(61.0), (40, 1)))
    observation = read_observation(tmp_path)
    assert [unit.position_angle_rad for unit in observation.detectors] == [0.0, 2.1, None]
    assert [unit.exposure_map is None for unit in observation.detectors] == [True, False, True]
    ten_pixels_east = np.array([10 * 3600 * PIXEL_DEG]), np.zeros(1)
    relative = observation.detectors[1].exposure_map.at(observation.plane, *ten_pixels_east)
    assert relative == pytest.approx(19 / 60)


def test_a_merged_observation_finds_its_segments(tmp_path):
    path = write_events(tmp_path / "event_l2" / archive_name(obs_id="01002699"), OBS_ID=1002699)
    for segment, angle, seconds in (("01", 0.02, [3.0, 0.0]), ("02", 2 * np.pi - 0.04, [1.0, 1.0])):
        name = {"obs_id": f"010026{segment}"}
        write_primary(tmp_path / "hk" / archive_name(1, "att", **name), PADYN=angle)
        write_primary(tmp_path / "event_l1" / archive_name(1, "evt1", **name))
        write_primary(tmp_path / "event_l1" / archive_name(2, "evt1", **name))
        _write_map(
            tmp_path / "auxil" / archive_name(1, "expmap2", **name), np.tile(seconds, (5, 3))
        )
    unit = read_observation(tmp_path).detectors[0]
    assert unit.position_angle_rad == pytest.approx(-0.01)
    assert unit.exposure_map.relative[2, 2:4] == pytest.approx([1, 0.25])
    renamed = shutil.copy(path, path.with_name("cleaned.evt"))
    for level2 in (path, renamed):
        names = [found.name[:17] for found in find_level1_files(level2)]
        assert names == ["ixpe01002601_det1", "ixpe01002602_det1"]


def test_damaged_auxiliary_files_give_one_warning_and_no_refusal(tmp_path):
    (write_folder(tmp_path) / "auxil").mkdir()
    for unit in (1, 2, 3):
        (tmp_path / "auxil" / archive_name(unit, "expmap2")).write_text("<html>")
    with pytest.warns(IXPEWarning, match="exposure map.*HTML") as caught:
        observation = read_observation(tmp_path)
    assert len(caught) == 1
    assert observation.detectors[0].exposure_map is None
    assert observation.detectors[0].good_times[0, 0] == T0
