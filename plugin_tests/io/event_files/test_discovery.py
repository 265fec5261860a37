"""Folders and lists as users have them, and files given by mistake."""

import gzip
import tracemalloc

import numpy as np
import pytest
from astropy.io import fits

from plugin_tests.io.builders import (
    archive_name,
    assert_same_events,
    column_wcs,
    event_columns,
    table,
    write_events,
    write_folder,
    write_primary,
)
from threeml_ixpe import IXPEError, IXPEWarning, read_observation
from threeml_ixpe.io.event_files.discovery import find_event_files


def _twins(l2):
    write_folder(l2.parent, ".gz")


def _older_version(l2):
    write_events(l2 / (archive_name(version=0) + ".gz"), event_columns(seed=9))


def _newer_version(l2):
    (l2 / archive_name()).rename(l2 / archive_name(version=10))
    write_events(l2 / archive_name(version=9), event_columns(seed=9))


def _unzip_directory(l2):
    (l2 / archive_name()).rename(l2 / "moved")
    (l2 / archive_name()).mkdir()
    (l2 / "moved").rename(l2 / archive_name() / archive_name())
    write_events(l2 / (archive_name() + ".gz"))


def _macos_files(l2):
    (l2 / f"._{archive_name()}").write_bytes(b"\x00\x05\x16\x07" + bytes(100))


def _derived_products(l2):
    write_events(l2 / archive_name().replace(".fits", "_select.fits"), event_columns(50))
    write_primary(l2 / archive_name().replace(".fits", "_cmap.fits"), np.ones((3, 3)))
    (l2 / "half-written.fits").write_bytes(b"")


def _renamed_evt(l2):
    for unit, name in enumerate(("c.evt", "b.EVT", "a.evt"), start=1):
        (l2 / archive_name(unit)).rename(l2 / name)


@pytest.mark.parametrize(
    "change",
    [
        _twins,
        _older_version,
        _newer_version,
        _unzip_directory,
        _macos_files,
        _derived_products,
        _renamed_evt,
    ],
)
def test_untidy_folder_reads_like_a_clean_one(tmp_path, clean, change):
    change(write_folder(tmp_path) / "event_l2")
    observation = read_observation(tmp_path)
    assert [unit.number for unit in observation.detectors] == [1, 2, 3]
    assert len(observation) == 1200
    assert_same_events(observation.detectors[0].events, clean.events)


def test_every_way_of_naming_the_data(tmp_path, clean, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    folder = write_folder(tmp_path / "données [2] (new)" / "01002601", ".gz")
    files = sorted((folder / "event_l2").iterdir())
    (tmp_path / "link.fits.gz").symlink_to(files[0])
    for path in (*files, folder / "event_l2", folder):
        path.chmod(0o555)
    for data in (
        str(folder),
        folder / "event_l2",
        folder.parent,
        "~/données [2] (new)/01002601/",
        files[::-1],
        (folder / "event_l2").glob("*"),
        [*files, str(files[0]), tmp_path / "link.fits.gz", folder],
        [str(path).removesuffix(".gz") for path in files],
    ):
        observation = read_observation(data)
        assert (observation.obs_id, len(observation)) == ("01002601", 1200)
        assert_same_events(observation.detectors[0].events, clean.events)
    for path in (folder, folder / "event_l2"):
        path.chmod(0o755)


def test_detectors_can_be_chosen_from_files_or_from_memory(tmp_path):
    whole = read_observation(write_folder(tmp_path))
    for data in (tmp_path, whole):
        chosen = read_observation(data, detectors=(3, 1), exposure=50)
        assert [(unit.number, unit.live_time_s) for unit in chosen.detectors] == [(1, 50), (3, 50)]
    with pytest.raises(IXPEError, match="asks for DU2"):
        read_observation(chosen, detectors=2)
    with pytest.raises(IXPEError, match="without the column TRG_ID"):
        read_observation(whole, columns=["trg_id"])
    for detectors in ((), (0, 1), "12"):
        with pytest.raises(IXPEError, match="from 1 to 3"):
            read_observation(whole, detectors=detectors)


@pytest.mark.parametrize(
    ("second", "cause"),
    [
        ({"unit": 2, "OBS_ID": "01002701"}, "different observations"),
        ({"unit": 1}, "counted twice"),
        ({"unit": 2, "OBS_ID": -1, "wcs": column_wcs(10, 10)}, "different parts of the sky"),
        ({"unit": 2, "OBS_ID": -1, "TIMEZERO": 1e6}, "different observations"),
    ],
)
def test_files_that_do_not_belong_together(tmp_path, second, cause):
    files = [write_events(tmp_path / "a.fits"), write_events(tmp_path / "b.fits", **second)]
    with pytest.raises(IXPEError, match=rf"a\.fits.*b\.fits.*{cause}"):
        read_observation(files)


def test_ambiguous_and_empty_folders(tmp_path):
    with pytest.raises(IXPEError, match="no IXPE Level-2"):
        find_event_files(tmp_path)
    for name in "ab":
        write_events(tmp_path / name / "event_l2" / archive_name())
        write_events(tmp_path / "both" / f"{name}.fits")
    for data, cause in (
        (tmp_path, "several observations"),
        (tmp_path / "both", r"several event files .*a\.fits, b\.fits"),
        (tmp_path / "nothing", "does not exist"),
        ([], "empty"),
        (None, "must be a folder"),
    ):
        with pytest.raises(IXPEError, match=cause):
            find_event_files(data)


def test_wrong_kinds_of_file_are_named(tmp_path):
    write_events(tmp_path / "l1.fits", {"TIME": np.ones(2), "PIX_PHAS": np.ones((2, 4), "i2")})
    write_events(tmp_path / "swift.fits", TELESCOP="SWIFT")
    write_events(tmp_path / "merged.fits", DETNAM="ALL")
    write_events(tmp_path / "future.fits", TIXPEFMT=2)
    table("SPECTRUM", {"CHANNEL": np.arange(3)}).writeto(tmp_path / "pha.fits")
    (tmp_path / "page.fits.gz").write_text("\n<!DOCTYPE html><title>404</title>")
    (tmp_path / "empty.fits").touch()
    for name, cause in {
        "l1.fits": "Level-1",
        "swift.fits": "SWIFT",
        "merged.fits": "DETNAM",
        "future.fits": "Upgrade",
        "pha.fits": "PHA spectrum",
        "page.fits.gz": "HTML",
        "empty.fits": "it is empty",
    }.items():
        with pytest.raises(IXPEError, match=f"{name}.*{cause}"):
            read_observation(tmp_path / name)


@pytest.mark.parametrize("suffix", ["", ".gz"])
def test_a_file_cut_short_anywhere_is_refused(tmp_path, suffix):
    path = write_folder(tmp_path, suffix) / "event_l2" / (archive_name(2) + suffix)
    whole = path.read_bytes()
    for size in range(100, len(whole), len(whole) // 23):
        path.write_bytes(whole[:size])
        with pytest.raises(IXPEError, match=r"det2.*truncated"):
            read_observation(tmp_path, detectors=2)


def test_a_corrupt_gzip_stream_is_refused(tmp_path):
    path = write_events(tmp_path / "events.fits.gz")
    damaged = bytearray(path.read_bytes())
    damaged[len(damaged) // 2] ^= 1
    path.write_bytes(damaged)
    with pytest.raises(IXPEError, match=r"damaged|truncated"):
        read_observation(path)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("claim", [100, 460, 2000, 300_000, 10**9, 10**15, -5])
def test_a_false_row_count_is_refused_without_allocating(tmp_path, pack, claim):
    path = write_events(tmp_path / "events.fits")
    true, false = (fits.Card("NAXIS2", rows).image[:30].encode() for rows in (400, claim))
    path.write_bytes(pack(path.read_bytes().replace(true, false)))
    tracemalloc.start()
    try:
        with pytest.raises(IXPEError, match=r"events\.fits is (truncated|damaged)"):
            read_observation(path)
        assert tracemalloc.get_traced_memory()[1] < 2e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", ["README", "readme.txt", "ixpe01002601_README.gz"])
def test_the_archives_readme_is_pointed_out(tmp_path, name):
    folder = write_folder(tmp_path / "01002601")
    # The notes of a user's own project are not the archive's.
    (tmp_path / "README").touch()
    (folder / "README.md").touch()
    read_observation(folder)
    (folder / name).touch()
    for data in (folder, folder / "event_l2", folder / "event_l2" / archive_name()):
        with pytest.warns(IXPEWarning, match=f"Read .*{name}: .*known problems"):
            read_observation(data)
