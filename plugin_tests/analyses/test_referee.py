"""Spectra for XSPEC, the table of parameters, the unfolded spectrum and systematic errors."""

import warnings
from contextlib import chdir
from dataclasses import replace

import numpy as np
import pytest
from astromodels import Model, PointSource, Powerlaw, TbAbs
from astropy.io import fits
from threeML import DataList, JointLikelihood, OGIPLike

from benchmarks.studies.random_spectra import other_instruments
from plugin_tests.builders import DEC, RA, newton, point_model, pull
from threeml_ixpe import (
    Aperture,
    IXPEError,
    IXPELike,
    best_fit,
    parameter_table,
    results,
    simulate_observation,
    stokes,
    systematic_errors,
    write_observation,
)
from threeml_ixpe.cli import main


def ogip_fit(folder, model, numbers=(1, 2, 3)):
    """As a co-author would, with 3ML's own plugin."""
    plugins = []
    with warnings.catch_warnings(action="ignore"), chdir(folder):
        for name in (f"du{number}_{letter}" for number in numbers for letter in "IQU"):
            plugins.append(OGIPLike(name, f"{name}_net.pha", verbose=False))
            plugins[-1].set_active_measurements("2.01-7.99")
            # 3ML can fold Q and U, but leaves it to a subclass to say so.
            plugins[-1]._stokes = None if name[-1] == "I" else name[-1]
        analysis = JointLikelihood(model, DataList(*plugins))
        analysis.fit(quiet=True)
    return analysis


@pytest.mark.parametrize(("weighted", "radius"), [(True, 40), (False, 90)])
def test_3mls_own_fit_of_the_written_spectra_finds_the_source(weighted, radius, tmp_path):
    truth = point_model(norm=1.0, index=-1.2, q=0.3, u=-0.1)
    options = {"pointing": (RA, DEC + 0.03), "detectors": [1], "background_rate": 0.05}
    data = simulate_observation(truth, exposure=4e4, rng=1, **options)
    aperture = Aperture(data, center=(RA, DEC), radius=radius, background=(100, 180))
    folder = aperture.write_spectra(tmp_path / "spectra", weighted=weighted)
    main_part = (model := point_model(norm=0.5)).src.spectrum.main
    analysis = ogip_fit(folder, model, [1])
    q, u = (main_part.polarization[name].Constant.k for name in "QU")
    # The official weighted responses miss by this much what their own moments predict for NEFF.
    steeper, fainter = (0.027, 0.988) if weighted else (0, 1)
    for parameter, value in [(main_part.Powerlaw.index, -1.2 - steeper), (q, 0.3), (u, -0.1)]:
        assert abs(pull(analysis, parameter, value)) < 3.5
    assert main_part.shape(3.0) == pytest.approx(fainter * 3**-1.2, rel=0.015)
    # As XSPEC subtracts the background.
    total, other, net = (
        fits.HDUList.fromstring((folder / f"du1_Q{end}.pha").read_bytes())[1]
        for end in ("", "_bkg", "_net")
    )
    assert total.header["BACKFILE"] == "du1_Q_bkg.pha" and total.header["ANCRFILE"] == "du1.mrf"
    ratio = total.header["BACKSCAL"] / other.header["BACKSCAL"]
    assert ratio == pytest.approx(radius**2 / (180**2 - 100**2), rel=0.05)
    np.testing.assert_allclose(
        total.data["RATE"] - ratio * other.data["RATE"], net.data["RATE"], atol=1e-12
    )
    with pytest.raises(IXPEError, match="already exists"):
        aperture.write_spectra(folder)


def test_the_command_writes_spectra(tmp_path, capsys):
    data = simulate_observation(point_model(norm=0.1), exposure=5e3, detectors=[2], rng=1)
    call = ["spectra", str(write_observation(data, tmp_path / "data")), "-o", str(tmp_path / "out")]
    assert main([*call, "--background", "30", "90"]) == 1 and "overlaps" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
    assert main([*call, "--background", "120", "200"]) == 0
    spectra = {f"du2_{stokes}{kind}.pha" for stokes in "IQU" for kind in ("", "_bkg", "_net")}
    written = {path.name for path in (tmp_path / "out").iterdir()}
    assert written == spectra | {"du2.arf", "du2.mrf", "du2.rmf"}


@pytest.fixture(scope="module")
def joint():
    def model(**values):
        spectrum = TbAbs(NH=values.pop("NH", 1)) * Powerlaw(**values)
        return Model(PointSource("src", RA, DEC, spectrum, polarization=stokes()))

    truth = model(NH=2, K=0.2, index=-1.7)
    data = simulate_observation(truth, exposure=1e4, detectors=[1], psf="round", rng=1)
    hard = other_instruments(truth, np.random.default_rng(1), [1e3, 2e3], 150)[1]()
    return best_fit(JointLikelihood(model(), DataList(IXPELike("ixpe", data), hard)))


def test_the_unfolded_spectrum_has_every_instrument_on_the_true_curve(joint):
    top, bottom = results.plot_unfolded_spectrum(joint).axes
    assert [text.get_text() for text in top.get_legend().get_texts()] == ["ixpe", "hard"]
    for points, residuals in zip(top.containers, bottom.containers, strict=True):
        energies, values = points[0].get_data()
        true = 0.2 * energies**0.3 * TbAbs(NH=2)(energies) * 1.602177e-9
        assert np.median(values / true) == pytest.approx(1, abs=0.06)
        assert np.std(residuals[0].get_ydata()) == pytest.approx(1, abs=0.3)


def test_the_table_has_readable_names_right_units_and_profile_errors(joint):
    table = parameter_table(joint, level=0.9)
    assert list(table["parameter"]) == ["TbAbs NH", "Powerlaw K", "Powerlaw index"]
    assert table["unit"][0] == "1e22 cm-2" and not table["reaches_bound"].any()
    column, best = joint.likelihood_model[table["path"][0]], joint.current_minimum
    column.fix = True
    for end in table["value"][0] + np.array([-table["error_below"][0], table["error_above"][0]]):
        column.value = end
        refit = newton(joint.likelihood_model, *joint.data_list.values())
        assert 2 * (refit.current_minimum - best) == pytest.approx(2.706, abs=0.1)


def test_systematic_errors_single_out_a_faulty_detector():
    truth = point_model(norm=0.2, q=0.4)
    data = simulate_observation(truth, exposure=3e4, psf="round", rng=1)
    events = data.detectors[2].events
    turned = replace(data.detectors[2], events=replace(events, q=-events.u, u=events.q))
    data = replace(data, detectors=(*data.detectors[:2], turned))
    analysis = best_fit(JointLikelihood(point_model(), DataList(IXPELike("ixpe", data))))
    before = {path: own.value for path, own in analysis.likelihood_model.parameters.items()}
    table = systematic_errors(analysis)
    rows = {row["choice"]: row for row in table}
    assert len(rows) == 9 and not any(table["notes"])
    third = rows["DU3 alone"]
    # DU3 sees (0, 0.4), and all three together about (0.27, 0.13).
    assert abs(third["q_shift"] + 0.27) < 3 * third["q_noise"] < 0.1
    for choice in ("half the radius", "2.6-8 keV", "2-6.1 keV", "no track weights"):
        for name in ("q", "u", "flux"):
            assert abs(rows[choice][f"{name}_shift"]) < 3.5 * rows[choice][f"{name}_noise"] + 1e-3
    assert before == {path: own.value for path, own in analysis.likelihood_model.parameters.items()}
    part = analysis.data_list["ixpe"].subset("part")
    part.set_model(truth)
    with pytest.raises(IXPEError, match="part is a subset"):
        systematic_errors(part)
