import gzip
import shutil

import numpy as np
import pytest
from astropy.io import fits

from plugin_tests.prepare.particles import reference
from plugin_tests.prepare.particles.synthetic import (
    barycentred,
    draw_sample,
    write_auxiliary_files,
    write_level1,
    write_level2,
)
from threeml_ixpe import IXPEError, IXPEWarning, read_observation, tag_particles
from threeml_ixpe.io import fits_writing
from threeml_ixpe.io.event_files import discovery
from threeml_ixpe.prepare.particles import level1, pairing, tagging
from threeml_ixpe.prepare.particles import level1 as disk_buckets
from threeml_ixpe.prepare.particles.network import Network

pytestmark = pytest.mark.filterwarnings("error")

N = 120
NETWORK = reference.random_network(np.random.default_rng(0))


@pytest.fixture(scope="module")
def sample():
    drawn = draw_sample(np.random.default_rng(1), np.arange(N) % 3 == 0)
    drawn.times[11] = drawn.times[10]
    return drawn


@pytest.fixture(scope="module")
def expected(sample):
    values = reference.character(NETWORK, sample.tracks)
    assert np.diff(np.sort(values)).min() > 4e-6, "a swap of two tracks must show"
    return values


@pytest.fixture
def tag(tmp_path):
    NETWORK.save(tmp_path / "weights.h5")

    def run(*files, **options):
        defaults = {"output": tmp_path / "out" / "tagged.fits", "weights": tmp_path / "weights.h5"}
        return tag_particles(*files, **{"progress": False} | defaults | options)

    return run


@pytest.fixture
def files(tmp_path, sample):
    return write_level2(tmp_path / "l2.fits", sample), write_level1(tmp_path / "l1.fits", sample)


def assert_character(path, expected, column="BG_CHAR"):
    with fits.open(path, checksum=True) as hdus:
        assert all(hdu.verify_checksum() == hdu.verify_datasum() == 1 for hdu in hdus)
        np.testing.assert_allclose(hdus["EVENTS"].data[column], expected, atol=2e-6, rtol=0)


def test_agrees_with_tensorflow(reference_data, calibration_pack, tmp_path):
    level2, tracks = (reference_data / f"tracks/tracks_det1_evt{n}.fits" for n in (2, 1))
    events = fits.getdata(tag_particles(level2, tracks, output=tmp_path / "tagged.fits"))
    table = np.loadtxt(reference_data / "tracks/expected_bg_char.csv", delimiter=",", skiprows=1)
    by_id = dict(table)
    assert len(events) == 300
    assert events["BG_CHAR"] == pytest.approx([by_id[i] for i in events["TRG_ID"]], abs=1e-4)


def test_everything_else_is_kept(tmp_path, sample, expected, tag):
    ragged = fits.Column("NOTES", "PJ()", array=[np.arange(i % 3) for i in range(N)])
    odd_width = fits.Column("FLAG", "B", array=np.arange(N))
    level2 = write_level2(tmp_path / "l2.fits", sample, last=[ragged, odd_width])
    before = level2.read_bytes()
    output = tag(level2, write_level1(tmp_path / "l1.fits", sample, descriptor="P"))
    assert level2.read_bytes() == before
    assert list(output.parent.iterdir()) == [output]
    assert_character(output, expected)
    with fits.open(level2) as old, fits.open(output) as new:
        new.verify("exception")
        assert [hdu.name for hdu in new] == [hdu.name for hdu in old]
        for old_hdu, new_hdu in zip(old, new, strict=True):
            images = {card.image for card in new_hdu.header.cards}
            changed = {card.keyword for card in old_hdu.header.cards if card.image not in images}
            sizes = {"NAXIS1", "TFIELDS"} if old_hdu.name == "EVENTS" else set()
            assert changed - {"CHECKSUM", "DATASUM"} == sizes
        for name in ("GTI", "EXTRA"):
            assert np.array_equal(old[name].data, new[name].data)
        for name in old["EVENTS"].columns.names:
            assert all(map(np.array_equal, old["EVENTS"].data[name], new["EVENTS"].data[name]))
        for name, values in sample.properties().items():
            assert np.array_equal(new["EVENTS"].data[name], values)


@pytest.mark.parametrize("suffix", [".fits", ".fits.gz"])
@pytest.mark.parametrize("timesys", ["TT", "TDB"])
def test_shuffled_segments_with_restarting_ids(
    tmp_path, sample, expected, tag, monkeypatch, suffix, timesys
):
    # Sizes so small that these few events take every path that a huge file does.
    monkeypatch.setattr(pairing, "EVENTS_PER_BUCKET", 40)
    monkeypatch.setattr(pairing, "HEAP_BYTES_PER_BUCKET", 20_000)
    monkeypatch.setattr(disk_buckets, "PIECE_RECORDS", 10)
    monkeypatch.setattr(level1, "_BATCH_PIXELS", 3000)
    monkeypatch.setattr(tagging, "ROWS_PER_BUCKET", 17)
    monkeypatch.setattr(fits_writing, "CHUNK_BYTES", 333)
    rng = np.random.default_rng(2)
    sample = sample.changed(ids=sample.ids % 40)
    segments = [
        write_level1(tmp_path / f"l1_{first}{suffix}", sample[first + rng.permutation(40)])
        for first in (80, 0, 40)
    ]
    rows = rng.permutation(N)[:100]
    events = sample.changed(times=barycentred(sample.times)) if timesys == "TDB" else sample
    level2 = write_level2(tmp_path / f"l2{suffix}", events[rows], TIMESYS=timesys)
    output = tag(level2, segments, output=tmp_path / f"tagged{suffix}")
    assert (output.read_bytes()[:2] == b"\x1f\x8b") == suffix.endswith(".gz")
    assert_character(output, expected[rows])


def test_events_without_tracks(tmp_path, sample, expected, tag):
    files = (
        write_level2(tmp_path / "l2.fits", sample),
        write_level1(tmp_path / "a.fits", sample[7:]),
    )
    with pytest.raises(IXPEError, match=r"120 events in .*l2.fits, 7 have no track.*allow_missing"):
        tag(*files)
    assert not any((tmp_path / "out").iterdir())
    with pytest.warns(IXPEWarning, match="7 have no track"):
        output = tag(*files, allow_missing=True)
    assert "7 have no track" in fits.getval(output, "WARNING", "EVENTS")
    assert_character(output, np.where(np.arange(N) < 7, np.nan, expected))
    assert np.array_equal(np.isnan(fits.getdata(output)["NUM_PIX"]), np.arange(N) < 7)


def test_overlapping_segments_are_not_guessed_at(tmp_path, sample, expected, tag, files):
    again = write_level1(tmp_path / "again.fits", sample[:5])
    with pytest.raises(IXPEError, match="5 cannot be tied to one track"):
        tag(files[0], [files[1], again])
    assert_character(tag(files[0], [files[1], files[1]]), expected)


def test_without_trigger_ids_equal_times_are_ambiguous(tmp_path, sample, expected, tag, files):
    level2 = write_level2(tmp_path / "bare.fits", sample, without=["TRG_ID"])
    with pytest.warns(IXPEWarning, match="2 cannot be tied.*lacks TRG_ID"):
        output = tag(level2, files[1], allow_missing=True)
    assert_character(output, np.where(np.isin(np.arange(N), [10, 11]), np.nan, expected))


def test_a_track_of_the_wrong_size_is_counted(tag, files):
    with fits.open(files[1], mode="update") as hdus:
        hdus["EVENTS"].data["MAX_CHIPX"][3] += 1
    with pytest.raises(IXPEError, match="1 have a track whose pixels"):
        tag(*files)


def test_old_tags_are_replaced_in_place(tmp_path, sample, expected, tag, files):
    old = [
        fits.Column("BG_PROB", "D", array=np.full(N, 0.5)),
        fits.Column("BG_CHAR", "I", null=-1, array=np.zeros(N)),
    ]
    level2 = write_level2(tmp_path / "old.fits", sample, first=old)
    twice = tag(tag(level2, files[1]), files[1], output=tmp_path / "twice.fits")
    assert_character(twice, expected)
    assert_character(twice, expected, "BG_PROB")
    events, header = fits.getdata(twice, header=True)
    assert events.names == [*fits.getdata(level2).names, "NUM_PIX", "EVT_FRA", "TRK_BORD"]
    assert (header["TTYPE7"], header["TCTYP7"]) == ("X", "RA---TAN")
    assert np.array_equal(events["TIME"], sample.times)


def test_track_properties_are_optional(tmp_path, sample, tag, files):
    bare = write_level1(
        tmp_path / "a.fits", sample[:50], without=["EVT_FRA", "NUM_PIX", "TRK_BORD"]
    )
    assert fits.getdata(tag(write_level2(tmp_path / "few.fits", sample[:50]), bare)).names[-1] == (
        "BG_CHAR"
    )
    with pytest.warns(IXPEWarning, match="a.fits lacks EVT_FRA, NUM_PIX, TRK_BORD"):
        tag(files[0], [bare, write_level1(tmp_path / "b.fits", sample[50:])], overwrite=True)


def test_no_events(tmp_path, sample, tag, files):
    assert_character(tag(write_level2(tmp_path / "none.fits", sample[:0]), files[1]), [])


@pytest.fixture
def observation(tmp_path, sample):
    folder = tmp_path / "01000199"
    for unit in (1, 2, 3):
        own = sample[unit - 1 :: 3]
        write_level2(folder / f"event_l2/ixpe01000199_det{unit}_evt2_v01.fits.gz", own, unit=unit)
        for segment, part in [("01", own[:25]), ("02", own[25:])]:
            name = f"ixpe010001{segment}_det{unit}"
            write_level1(folder / f"event_l1/{name}_evt1_v02.fits.gz", part, unit=unit)
        write_auxiliary_files(folder, unit)
    return folder


def test_a_whole_observation(observation, tmp_path, expected, tag):
    output = tag(observation, output=tmp_path / "tagged")
    assert sorted(path.name for path in output.iterdir()) == ["auxil", "event_l2", "hk"]
    tagged = discovery.find_event_files(output)
    assert sorted(tagged) == sorted((output / "event_l2").iterdir())
    for unit, path in zip((1, 2, 3), tagged, strict=True):
        assert_character(path, expected[unit - 1 :: 3])
        for find in (discovery.find_attitude_files, discovery.find_exposure_maps):
            (copy,) = find(path)
            assert copy.read_bytes() == (observation / copy.relative_to(output)).read_bytes()
    assert_character(tag(discovery.find_event_files(observation)[1]), expected[1::3])


def test_the_reader_takes_a_tagged_observation(observation, tmp_path, sample, expected, tag):
    detectors = read_observation(tag(observation, output=tmp_path / "tagged")).detectors
    assert [detector.number for detector in detectors] == [1, 2, 3]
    for first, detector in enumerate(detectors):
        assert detector.position_angle_rad == pytest.approx(0.1 + 2 * np.pi * detector.number / 3)
        assert detector.exposure_map is not None
        events = detector.events
        assert events.particle_character == pytest.approx(expected[first::3], abs=2e-6)
        assert np.array_equal(events.extra["NUM_PIX"], sample.properties()["NUM_PIX"][first::3])


def test_an_observation_with_files_missing(observation, tmp_path, tag):
    for path in observation.glob("event_l1/ixpe01000102_det[23]*"):
        path.unlink()
    with pytest.raises(IXPEError, match=r"det2.*15 have no track"):
        tag(observation, output=tmp_path / "tagged")
    assert not (tmp_path / "tagged").exists()
    with pytest.warns(IXPEWarning, match="det2.*det3") as caught:
        tag(observation, output=tmp_path / "tagged", allow_missing=True)
    assert len(caught) == 1
    shutil.rmtree(observation / "event_l1")
    with pytest.raises(IXPEError, match="Found no Level-1 file"):
        tag(observation)


def test_nothing_is_replaced_unasked_and_inputs_never(observation, tag, files):
    output = tag(*files)
    with pytest.raises(IXPEError, match="already exists"):
        tag(*files)
    assert tag(*files, overwrite=True) == output
    for path in files:
        with pytest.raises(IXPEError, match="would replace the input"):
            tag(*files, output=path, overwrite=True)
    with pytest.raises(IXPEError, match="would replace the input"):
        tag(observation, output=observation, overwrite=True)


def test_wrong_files_are_named(observation, tmp_path, sample, tag, files):
    later = write_level1(tmp_path / "later.fits", sample.changed(times=sample.times + 1e6))
    for arguments, cause in [
        (files[::-1], "l1.fits is a Level-1 file"),
        ((files[0], files[0]), "l2.fits holds no tracks"),
        ((files[0], write_level1(tmp_path / "b.fits", sample, unit=2)), "b.fits is from DU2"),
        ((files[0], later), "every event: check that .*later.fits"),
        ((files[0], tmp_path / "absent.fits"), "Cannot read .*absent.fits"),
        ((files[0], []), "is empty"),
        ((observation, files[1]), "is a folder"),
    ]:
        with pytest.raises(IXPEError, match=cause):
            tag(*arguments, allow_missing=True)


def test_damaged_gzip_is_noticed(tmp_path, tag, files):
    # Stored without compression, a changed pixel shows only in the checksum at the very end.
    whole = gzip.compress(files[1].read_bytes(), compresslevel=0)
    changed = bytearray(whole)
    changed[len(whole) // 2] ^= 1
    for content, cause in [(whole[: len(whole) // 2], "truncated"), (changed, "damaged")]:
        (tmp_path / "bad.fits.gz").write_bytes(content)
        with pytest.raises(IXPEError, match=cause):
            tag(files[0], tmp_path / "bad.fits.gz")
    assert not any((tmp_path / "out").iterdir())


@pytest.mark.parametrize("step", [(Network, "character"), (fits_writing, "encode_checksum")])
def test_an_interrupted_run_leaves_nothing(tmp_path, tag, files, monkeypatch, step):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(*step, interrupt)
    with pytest.raises(KeyboardInterrupt):
        tag(*files)
    assert not any((tmp_path / "out").iterdir())


def test_progress_is_shown_unless_turned_off(tag, files, capsys):
    tag(*files)
    assert capsys.readouterr() == ("", "")
    tag(*files, progress=True, overwrite=True)
    assert "Reading l2.fits: 100%" in capsys.readouterr().err
