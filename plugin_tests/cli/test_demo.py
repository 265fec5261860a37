"""`threeml-ixpe demo`."""

import pytest

from threeml_ixpe import IXPEError
from threeml_ixpe.cli import demo


def test_the_demo_finds_its_truth_and_can_run_again(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    result = demo.run_demo()["source"]
    assert result.detected and "truth" in capsys.readouterr().out
    assert (result.q, result.u) == pytest.approx((0.15, 0.26), abs=3 * result.q_error)
    assert (tmp_path / "ixpe_demo/demo.png").stat().st_size > 10_000
    assert len(list(tmp_path.glob("ixpe_demo/observation/event_l2/*.fits"))) == 3

    (tmp_path / "ixpe_demo/notes.txt").write_text("mine")
    monkeypatch.setattr(demo, "_EXPOSURE_S", 100e3)
    demo.run_demo()
    assert (tmp_path / "ixpe_demo/notes.txt").read_text() == "mine"
    with pytest.raises(IXPEError, match="not the demo's"):
        demo.run_demo(tmp_path)
