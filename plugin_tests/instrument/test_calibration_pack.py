"""Fetching the pack, from a server on loopback."""

import shutil
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest

from threeml_ixpe import IXPEError, fetch_calibration
from threeml_ixpe.cli import main
from threeml_ixpe.instrument.calibration_pack import SHA256, SKY_PSF_FILES, pack_file, pack_folder


@pytest.fixture
def mirror(calibration_pack, tmp_path, monkeypatch):
    folder = shutil.copytree(calibration_pack, tmp_path / "mirror", copy_function=shutil.copyfile)
    server = ThreadingHTTPServer(
        ("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=folder)
    )
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("THREEML_IXPE_DATA", str(tmp_path / "pack"))
    yield folder, f"http://127.0.0.1:{server.server_port}"
    server.shutdown()
    server.server_close()


def test_the_command_fetches_every_file_with_a_progress_bar(mirror, capsys):
    folder, url = mirror
    assert main(["fetch-calibration", "--url", url]) == 0
    for name in SHA256:
        assert pack_file(name).read_bytes() == (folder / name).read_bytes()
    assert "100%" in capsys.readouterr().err


def test_a_half_downloaded_file_is_noticed_and_mended(mirror):
    path = fetch_calibration(url=mirror[1], progress=False) / SKY_PSF_FILES[2]
    path.write_bytes(path.read_bytes()[:100_000])
    with pytest.raises(IXPEError, match=r"PSF_MMA2.fits is damaged.*fetch-calibration"):
        pack_file(SKY_PSF_FILES[2])
    fetch_calibration(url=mirror[1], progress=False)
    assert pack_file(SKY_PSF_FILES[2]) == path


def test_a_wrong_download_is_refused_and_not_kept(mirror):
    folder, url = mirror
    (folder / SKY_PSF_FILES[1]).write_text("<html>Not found</html>")
    with pytest.raises(IXPEError, match=r"PSF_MMA1.*SHA256"):
        fetch_calibration(url=url, progress=False)
    assert not list((pack_folder() / SKY_PSF_FILES[1]).parent.iterdir())


def test_a_missing_file_on_the_server_is_a_clear_error(mirror):
    with pytest.raises(IXPEError, match=r"Could not fetch.*404"):
        fetch_calibration(url=mirror[1] + "/elsewhere", progress=False)


def test_the_default_folder_is_the_users_cache(monkeypatch, tmp_path):
    monkeypatch.delenv("THREEML_IXPE_DATA", raising=False)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    assert pack_folder().is_relative_to(tmp_path)
    assert pack_folder().name == "threeml-ixpe"
