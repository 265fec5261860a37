"""Files that other tools have packed, renamed, rebuilt or tagged."""

import bz2
import gzip
import io
import lzma
import shutil
import subprocess
import tarfile
import zipfile
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from plugin_tests.builders import point_model
from plugin_tests.io.builders import (
    DEC,
    RA,
    archive_name,
    assert_same_events,
    column_wcs,
    event_columns,
    write_events,
    write_folder,
    write_primary,
)
from threeml_ixpe import (
    Aperture,
    IXPEError,
    IXPELike,
    IXPEWarning,
    read_observation,
    simulate_observation,
    write_observation,
)


def zipped(content, names=("inner",)):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name in (*names, "__MACOSX/._inner"):
            archive.writestr(name, content)
    return buffer.getvalue()


PACKERS = [bytes, bz2.compress, lzma.compress, zipped, lambda x: gzip.compress(gzip.compress(x))]


@pytest.mark.parametrize("pack", PACKERS)
@pytest.mark.parametrize("name", ["{}", "{}.gz", "{}/tmp9148t9a", "download (2)", "{}.gz.1"])
def test_a_file_is_known_by_its_content(tmp_path, clean, pack, name):
    path = write_folder(tmp_path) / "event_l2" / archive_name()
    attitude = write_primary(tmp_path / "hk" / archive_name(1, "att"), PADYN=0.5)
    path.with_name("notes.txt").write_text("not FITS")
    for old in (path, attitude) if "tmp" in name else (path,):
        content, new = old.read_bytes(), old.parent / name.format(old.name)
        old.unlink()
        new.parent.mkdir(exist_ok=True)
        new.write_bytes(pack(content))
    observation = read_observation(tmp_path)
    assert len(observation) == 1200 and observation.detectors[0].position_angle_rad == 0.5
    assert_same_events(observation.detectors[0].events, clean.events)


def test_a_backup_does_not_compete_with_its_file(tmp_path, clean):
    write_events(tmp_path / "a.fits")
    write_events(tmp_path / "a.fits.bak", event_columns(9))
    assert_same_events(read_observation(tmp_path).detectors[0].events, clean.events)


@pytest.mark.parametrize("pack", PACKERS[1:])
def test_a_packed_file_that_is_cut_short(tmp_path, pack):
    path = write_events(tmp_path / "events")
    path.write_bytes(pack(path.read_bytes())[:-2000])
    with pytest.raises(IXPEError, match=r"events is (truncated|damaged)"):
        read_observation(path)


def test_what_cannot_be_read_is_named_with_its_cause(tmp_path):
    path = write_folder(tmp_path) / "event_l2" / archive_name(3)
    contents = {
        "zip archive of 2 files": zipped(b"x", "ab"),
        "Unix compress": b"\x1f\x9d\x90" + bytes(99),
        "HTML": b"<html>",
    }
    path.unlink()
    for cause, content in contents.items():
        (unfinished := path.with_name(path.name + ".part")).write_bytes(content)
        with pytest.raises(IXPEError, match=rf"det3.*\.part.*{cause}"):
            read_observation(unfinished)
        with pytest.warns(IXPEWarning, match=rf"DU3 is left out: .*\.part.*{cause}"):
            assert len(read_observation(tmp_path).detectors) == 2
    (tmp_path / "alone").mkdir()
    unfinished.rename(tmp_path / "alone" / "x")
    with pytest.raises(IXPEError, match=f"no IXPE Level-2.*x .*{cause}"):
        read_observation(tmp_path / "alone")


def rebuilt(path, new):
    """As scripts do it. The table loses its column WCS and its name."""
    with fits.open(path) as hdus:
        events = fits.table_to_hdu(Table(Table.read(hdus[1]).as_array()))
        events.header.update(
            {k: v for k, v in hdus[1].header.items() if k.startswith(("MJD", "LIV"))}
        )
        hdus[0].header.update(
            {k: hdus[1].header[k] for k in ("DETNAM", "OBS_ID", "RA_OBJ", "DEC_OBJ")}
        )
        new.parent.mkdir(exist_ok=True)
        fits.HDUList([hdus[0], events, hdus[2]]).writeto(new)
    return new


def test_a_lost_wcs_comes_from_the_archive_file_or_else_the_standard(tmp_path):
    cards = {"RA_OBJ": RA, "DEC_OBJ": DEC, "wcs": column_wcs(crpix=(301.5, 297))}
    original = write_events(tmp_path / "event_l2" / archive_name(), **cards)
    write_events(tmp_path / "event_l2" / archive_name(2), unit=2)
    expected = read_observation(original).detectors[0].events
    for new in ("event_l2/cleaned.fits", f"filtered/{archive_name()}"):
        path = rebuilt(original, tmp_path / new)
        assert "TCRPX7" not in fits.getheader(path, 1)
        assert_same_events(read_observation(path).detectors[0].events, expected)
    original.unlink()
    with pytest.warns(IXPEWarning, match="lost their WCS"):
        events = read_observation(path).detectors[0].events
    np.testing.assert_allclose(events.east - expected.east, -2.5 * 2.6, atol=1e-3)
    np.testing.assert_allclose(events.north - expected.north, -2 * 2.6, atol=1e-3)


@pytest.mark.parametrize("column", ["STATUS", "STATUS2"])
def test_the_archives_flag_is_found_in_either_column(load, column):
    columns, flagged = event_columns(), np.arange(400) % 7 == 0
    columns[column][:, 7] = flagged
    np.testing.assert_array_equal(load(columns, XPFLGBGD=True).events.particle_flag, flagged)


def test_unsigned_64_bit_integers_are_exact(tmp_path):
    values = np.r_[4008, 0, 2**53 + 1, np.arange(396)].astype(np.uint64)
    values = np.append(values, np.uint64(2**64 - 1))
    path = write_events(tmp_path / "events.fits")
    with fits.open(path, mode="update") as hdus:
        channels = hdus[1].data["PI"].astype(np.uint64)
        wide = [
            fits.Column(name, "K", bzero=2**63, array=array)
            for name, array in (("TRG_ID", values), ("PI", channels))
        ]
        others = [column for column in hdus[1].columns if column.name not in ("TRG_ID", "PI")]
        hdus[1] = fits.BinTableHDU.from_columns(others + wide, header=hdus[1].header)
    observation = read_observation(path, columns=["TRG_ID"])
    again = read_observation(write_observation(observation, tmp_path / "copy"), columns=["TRG_ID"])
    for events in (observation.detectors[0].events, again.detectors[0].events):
        assert events.extra["TRG_ID"].tolist() == values.tolist()
        np.testing.assert_array_equal(events.channel, channels)


def test_bkg_tag_is_followed_unless_told_otherwise(tmp_path):
    data = simulate_observation(point_model(), exposure=5e3, particle_rate=1e-2, rng=1)
    units = [
        replace(
            unit,
            events=replace(
                unit.events,
                particle_character=None,
                extra={"BKG_TAG": (unit.events.particle_character < 0.9).astype("i2")},
            ),
        )
        for unit in data.detectors
    ]
    folder = write_observation(replace(data, detectors=tuple(units)), tmp_path / "tagged")
    with pytest.warns(IXPEWarning, match="BKG_TAG.*costs some of the source's counts"):
        plugin = IXPELike("a", folder)
    whole = IXPELike("b", folder, particle_cut="none")
    photons = sum(
        np.count_nonzero(
            whole.dataset.selected.cuts.keeps(unit.events) & unit.events.extra["BKG_TAG"]
        )
        for unit in units
    )
    assert plugin.get_number_of_data_points() == photons < whole.get_number_of_data_points() / 2
    assert "BKG_TAG" in str(plugin)
    assert IXPELike("c", folder, particle_weights=False).get_number_of_data_points() > 2 * photons
    with pytest.warns(IXPEWarning, match="BKG_TAG.*costs some of the source's counts"):
        cut, uncut = (Aperture(folder, particle_cut=cut).pcube() for cut in (None, "none"))
    assert cut.q == Aperture(folder, particle_cut="flag").pcube().q != uncut.q


def test_a_bkg_tag_with_other_values_is_refused(load):
    with pytest.raises(IXPEError, match="BKG_TAG must be 1 for a photon"):
        load(event_columns() | {"BKG_TAG": np.full(400, 0.3, "f4")})


@pytest.mark.skipif(not shutil.which("fpack"), reason="needs CFITSIO's fpack")
def test_fpacked_events_and_maps_are_read_exactly(tmp_path):
    drawn = simulate_observation(point_model(norm=0.1), exposure=3e4, detectors=[1], rng=0)
    before = read_observation(folder := write_observation(drawn, tmp_path / "data")).detectors[0]
    for path in [*folder.glob("event_l2/*"), *folder.glob("auxil/*")]:
        subprocess.run(["fpack", "-table", "-g", "-q", "0", path], check=True, capture_output=True)
        path.unlink()
    assert fits.getval(next(folder.glob("event_l2/*.fz")), "ZTABLE", ext=1)
    (after,) = read_observation(folder).detectors
    np.testing.assert_equal(after.events.columns(), before.events.columns())
    np.testing.assert_equal(after.exposure_map.relative, before.exposure_map.relative)
    assert after.frame == before.frame and after.live_time_s == before.live_time_s


@pytest.mark.parametrize("inside", ["01002601", "ixpe/data/obs/01/01002601", "../.."])
def test_an_observation_in_a_tar_file(tmp_path, inside):
    drawn = simulate_observation(point_model(), exposure=3e3, rng=0)
    folder, path = write_observation(drawn, tmp_path / "data"), tmp_path / "w3browse-1.tar.gz"
    with tarfile.open(path, "w:gz", compresslevel=1) as archive:
        archive.add(folder, inside)
    found = read_observation(path)
    assert len(found) == len(drawn) and found.detectors[2].position_angle_rad is not None
    assert found.detectors[0].exposure_map is not None
    path.write_bytes(path.read_bytes()[:-9000])
    with pytest.raises(IXPEError, match=r"Cannot unpack .*w3browse"):
        read_observation(path)
