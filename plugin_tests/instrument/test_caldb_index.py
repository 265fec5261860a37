"""`responses="caldb"` follows caldb.indx, whose columns are those of OGIP memo CAL/GEN/92-008."""

import shutil

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from plugin_tests.builders import point_model
from threeml_ixpe import IXPEError, simulate_observation
from threeml_ixpe.instrument.response import load_responses
from threeml_ixpe.instrument.response_files import installed_caldb

CODES = {"arf": "SPECRESP", "mrf": "MODSPECRESP", "rmf": "MATRIX"}
# The version, the installed set that it is a copy of, its quality, its start and its weighting.
VERSIONS = (
    ("20230702_01", "20230702", 0, 60127.0, "NONE"),
    ("20240101_01", "20211209", 5, 60310.0, "NONE"),
    ("20240101_02", "20240101", 0, 60310.0, "NONE"),
    ("20240101_03", "20260101", 5, 60310.0, "NONE"),
    ("20240101_04", "20240101_alpha075", 0, 60310.0, "ALPHA075"),
    ("20240201_01", "20250101", 0, 60400.0, "NONE"),
)


def write_index(root, versions):
    rows = [
        {
            "DETNAM": "DU1",
            "FILTER": "NONE",
            "CAL_DIR": f"data/ixpe/gpd/cpf/{kind}",
            "CAL_FILE": f"ixpe_d1_{name}.{kind}",
            "CAL_CNAM": code,
            "CAL_CBD": f"WEIGHT({weighting})".ljust(70) + "FILTER(OPEN)" * (kind != "rmf"),
            "REF_TIME": start,
            "CAL_QUAL": np.int16(quality),
            "CAL_DATE": "2024-02-28",
        }
        for kind, code in CODES.items()
        for name, _, quality, start, weighting in versions
    ]
    fits.BinTableHDU(Table(rows), name="CIF").writeto(root / "caldb.indx", overwrite=True)


def test_only_valid_files_are_used(tmp_path, monkeypatch):
    root = tmp_path / "data" / "ixpe" / "gpd"
    for kind in CODES:
        (root / "cpf" / kind).mkdir(parents=True)
        for name, original, *_ in VERSIONS:
            source = installed_caldb() / f"gpd/cpf/{kind}/ixpe_d1_obssim{original}_v013.{kind}"
            shutil.copy(source, root / "cpf" / kind / f"ixpe_d1_{name}.{kind}")
    write_index(root, VERSIONS)
    monkeypatch.setenv("CALDB", str(tmp_path))
    observation = simulate_observation(point_model(), exposure=100, detectors=1, rng=1)
    assert 60341 < observation.detectors[0].mjd_range[0] < 60400
    (response,), (installed,) = load_responses(observation, "caldb"), load_responses(observation)
    assert response.files[:3] == tuple(f"ixpe_d1_20240101_02.{kind}" for kind in CODES)
    np.testing.assert_array_equal(response.modulated_area_cm2, installed.modulated_area_cm2)
    with pytest.raises(IXPEError, match=r"caldb\.indx lists no valid unweighted gray-filter arf"):
        load_responses(observation, "caldb", gray_filter=True)
    (root / "cpf" / "mrf" / "ixpe_d1_20240101_02.mrf").unlink()
    with pytest.raises(IXPEError, match=r"index names .*20240101_02\.mrf, which is not there"):
        load_responses(observation, "caldb")
