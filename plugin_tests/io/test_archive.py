"""Downloads from a server that the test starts."""

import gzip
import io

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.coordinates.name_resolve import NameResolveError
from astropy.io import votable
from astropy.table import Table
from astroquery.heasarc import HeasarcClass

from plugin_tests.archive_server import serving
from threeml_ixpe import IXPEError, IXPEWarning, download, find_observations
from threeml_ixpe.cli import main
from threeml_ixpe.io import archive

EVENTS = "ixpe01006599_det1_evt2_v15.fits.gz"
WANTED = [
    "README",
    "auxil/ixpe01006599_det1_expmap2_v02.fits.gz",
    f"event_l2/{EVENTS}",
    "hk/ixpe01006501_all_adc_0110_v01.fits.gz",
    "hk/ixpe01006501_all_orb_v03.fits.gz",
    "hk/ixpe01006502_det1_att_v02.fits.gz",
]
LEVEL1 = "event_l1/ixpe01006501_det1_evt1_v01.fits.gz"
OTHERS = [
    LEVEL1,
    "hk/ixpe01006501_det1_pay_132022_v01.fits.gz",
    "hk/ixpe01006501_det1_gti_v01.fits",
]


@pytest.fixture
def server(monkeypatch):
    rng = np.random.default_rng(0)
    files = {f"01/01006599/{name}": gzip.compress(rng.bytes(200_000)) for name in WANTED + OTHERS}
    files[f"04/04001001/event_l2/{EVENTS}.gpg"] = files["05/05001001/README"] = b"x"
    with serving(files) as started:
        monkeypatch.setenv("THREEML_IXPE_ARCHIVE", started.url + "/")
        monkeypatch.setattr(archive, "PAUSES_S", (0.001,) * 3)
        yield started


def held(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


def expected(server, names=WANTED):
    return {f"01006599/{name}": server.files[f"01/01006599/{name}"] for name in names}


def bodies_asked(server):
    asked = [(path, part) for method, path, part in server.requests if method == "GET"]
    return [(path, part) for path, part in asked if not path.endswith("/")]


def test_it_takes_what_is_used_and_only_once(server, tmp_path, capsys):
    assert download(1006599, tmp_path) == tmp_path / "01006599"
    assert held(tmp_path) == expected(server)
    server.requests.clear()
    assert main(["download", "01006599", "-o", str(tmp_path), "--level1"]) == 0
    assert held(tmp_path) == expected(server, [*WANTED, LEVEL1]) and len(bodies_asked(server)) == 1
    assert str(tmp_path / "01006599") in capsys.readouterr().out


@pytest.mark.parametrize(
    "faults",
    [
        ["cut"] * 6,
        ["cut", "no range"],
        [503, 500, 429],
        ["too long"],
        ["too short"],
        ["cut, no length"],
        ["page"],
    ],
    ids=str,
)
def test_faults_are_outlasted(server, tmp_path, faults):
    server.faults[EVENTS], server.faults["hk"] = list(faults), ["cut", 502]
    download("01006599", tmp_path)
    assert held(tmp_path) == expected(server) and not server.faults[EVENTS]


@pytest.mark.parametrize("is_reprocessed", [False, True])
def test_a_later_run_resumes_unless_the_file_has_changed(server, tmp_path, is_reprocessed):
    server.faults[EVENTS] = ["cut", *[503] * 3]
    with pytest.raises(IXPEError, match=r"unreachable, or keeps failing.*503"):
        download("01006599", tmp_path)
    assert list(held(tmp_path)) == [f"01006599/event_l2/.{EVENTS}.part"]
    if is_reprocessed:
        server.files[f"01/01006599/event_l2/{EVENTS}"] = gzip.compress(bytes(range(256)) * 9999, 0)
        server.date = "Mon, 03 Apr 2023 10:00:00 GMT"
    server.requests.clear()
    download("01006599", tmp_path)
    (asked,) = [part for path, part in bodies_asked(server) if path.endswith(EVENTS)]
    assert held(tmp_path) == expected(server) and int(asked[6:-1]) > 90_000


def test_a_cut_file_is_completed_and_a_changed_one_kept(server, tmp_path):
    folder = download("01006599", tmp_path)
    events, readme = folder / "event_l2" / EVENTS, folder / "README"
    events.write_bytes(events.read_bytes()[:1000]), readme.write_text("my notes")
    with pytest.warns(IXPEWarning, match="README differs from the archive's"):
        download("01006599", tmp_path)
    assert held(tmp_path) == expected(server) | {"01006599/README": b"my notes"}
    download("01006599", tmp_path, overwrite=True)
    assert held(tmp_path) == expected(server)


def test_links_that_lead_elsewhere_are_not_followed(server, tmp_path):
    name = "ixpe_det2_evt2_v01.fits.gz"
    forms = ["../{}", "/{}", "..%2F..%2F{}", "sub/{}", ".{}", "..\\{}", "{}%00", "//[{}"]
    server.links = [form.format(name) for form in forms] + [f"{server.url}/other/{name}"]
    download("01006599", tmp_path / "deep")
    assert held(tmp_path / "deep") == expected(server) and len(held(tmp_path)) == len(WANTED)


def test_each_failure_has_its_message(server, tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    with pytest.raises(IXPEError, match="Cannot write"):
        download("01006599", tmp_path / "file")
    server.faults[EVENTS] = [403]
    for obsid, message in {
        "01999999": "unknown to the archive",
        "04001001": "still proprietary",
        "05001001": "no Level-2 events",
        "../01006599": "no observation ID",
        "01006599": "refuses .* 403",
    }.items():
        with pytest.raises(IXPEError, match=message):
            download(obsid, tmp_path)
    with serving({}) as closed:
        monkeypatch.setenv("THREEML_IXPE_ARCHIVE", closed.url)
    with pytest.raises(IXPEError, match=r"unreachable.*ConnectionError"):
        download("01006599", tmp_path)
    assert list(held(tmp_path)) == ["file"]


def test_a_targets_observations(server, monkeypatch, capsys):
    rows = [
        ("01250201", "Cen X-3", 170.3129, -60.6238, 59764.0, 2e5, 59770),
        ("01006501", "CEN_X-3 low", 170.3130, -60.6237, 59608.0, 7e4, 59620),
        ("01001099", "Crab", 83.633, 22.014, 59631.0, 9e4, 59640),
    ]
    names = "obsid", "name", "ra", "dec", "time", "exposure_1", "public_date"
    votable.from_table(Table(rows=rows, names=names)).to_xml(text := io.BytesIO())
    server.files["tap/sync"] = text.getvalue()
    monkeypatch.setattr(HeasarcClass, "VO_URL", server.url)

    def resolved(name):
        if name != "M1":
            raise NameResolveError(name)
        return SkyCoord(83.63, 22.01, unit="deg")

    monkeypatch.setattr(SkyCoord, "from_name", resolved)
    assert list(find_observations("cenx-3")["obsid"]) == ["01006501", "01250201"]
    for target in ("M1", (83.6, 22.0)):
        assert list(find_observations(target)["exposure"]) == [9e4]
    assert main(["observations", "Cen", "X-3"]) == main(["observations", "10", "-20"]) == 0
    assert "01250201" in (printed := capsys.readouterr().out) and "no observation" in printed
    with pytest.raises(IXPEError, match="does not resolve it"):
        find_observations("Nowhere")
    del server.files["tap/sync"]
    with pytest.raises(IXPEError, match="catalogue is unreachable"):
        find_observations("Crab")
