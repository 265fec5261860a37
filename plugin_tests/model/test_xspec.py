"""DiskBlackbody, XSPEC's own models, and the equivalents of pollin and polpow."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
from astromodels import Model, PointSource, Powerlaw, TbAbs, clone_model, load_model
from astropy import units
from hypothesis import given
from hypothesis import strategies as st
from threeML import DataList, JointLikelihood

from plugin_tests.builders import DEC, RA, newton, point_model, pull
from threeml_ixpe import (
    DiskBlackbody,
    IXPEError,
    IXPELike,
    best_fit,
    check_fit,
    polarization_summary,
    pollin,
    polpow,
    simulate_observation,
    stokes,
    xspec_model,
)
from threeml_ixpe.model.reading import parse_spectrum
from threeml_ixpe.model.xspec.catalogue import catalogue

ENERGIES = np.linspace(1.02, 11.98, 275)


def model_of(spectrum, polarization=None):
    return Model(PointSource("src", RA, DEC, spectrum, polarization=polarization or stokes()))


@given(st.floats(0.3, 4))
def test_the_disk_is_xspecs(kt):
    energies = np.geomspace(0.3, min(12, 20 * kt), 40)
    theirs = xspec_model("diskbb", Tin=kt, norm=37)(energies)
    np.testing.assert_allclose(DiskBlackbody(K=37, kT=kt)(energies), theirs, rtol=0.005)


def test_the_disk_has_the_bolometric_flux_of_stefans_law():
    energies = np.geomspace(1e-4, 60, 4000)
    flux = np.trapezoid(DiskBlackbody(K=1, kT=1)(energies) * energies, energies) * 1.602177e-9
    assert flux == pytest.approx(2 * 5.670374e-5 * 1.160452e7**4 * (1e5 / 3.085678e22) ** 2, 1e-4)


def test_values_limits_and_units():
    power_law = xspec_model("PowerLaw", PhoIndex=2.2, norm=3)
    for energies in (ENERGIES, np.array([[8.0, 2.0], [2.0, 5.0]]), 3.0):
        np.testing.assert_allclose(power_law(energies), 3 * energies**-2.2, rtol=1e-3)
    corona = xspec_model("nthcomp", kT_e=20_000 * units.eV)
    assert list(corona.free_parameters) == ["Gamma", "kT_e", "norm"] and corona.kT_e.value == 20
    assert corona.Gamma.bounds == (1.001, 10) and corona(1.0) == pytest.approx(1, rel=0.01)
    line = xspec_model("gaussian", LineE=6.41, Sigma=0, norm=2e-3)
    assert line(ENERGIES).sum() * 0.04 == pytest.approx(2e-3, rel=1e-4)
    source = model_of(xspec_model("tbabs") * (DiskBlackbody() + corona)).src
    flux = source([3000, 4000] * units.eV).to_value("1 / (keV cm2 s)")
    np.testing.assert_allclose(flux, source(np.array([3.0, 4.0])))


def test_astromodels_tbabs_has_other_abundances_than_xspecs_default():
    energies = np.array([2.1, 3.0, 5.0])
    depths = {
        name: np.log(xspec_model("tbabs", abundances=name)(energies)) for name in ("wilm", "angr")
    }
    np.testing.assert_allclose(np.log(TbAbs()(energies)), depths["wilm"], rtol=0.03)
    assert (depths["angr"] / depths["wilm"] > 1.35).all()


def test_models_save_load_and_pickle_also_in_a_new_process(tmp_path):
    absorber = xspec_model("tbabs", nH=2, abundances="wilm")
    spectrum = absorber * (DiskBlackbody(kT=0.7) + xspec_model("nthcomp", Gamma=2.3))
    model = model_of(spectrum, pollin(0.1, 0.01, 20, 3))
    model.save(str(tmp_path / "model.yml"))
    (tmp_path / "all.pickle").write_bytes(pickle.dumps((model, xspec_model("nthcomp", Gamma=2.3))))
    for copy in (clone_model(model), load_model(str(tmp_path / "model.yml"))):
        np.testing.assert_allclose(copy.src(ENERGIES), model.src(ENERGIES), rtol=1e-9)
    script = (
        "import pickle, threeml_ixpe; model, own = pickle.load(open('all.pickle', 'rb'));"
        "print(model.src(3.0), own.Gamma.value)"
    )
    run = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert list(map(float, run.stdout.split()[-2:])) == pytest.approx([model.src(3.0), 2.3])


def test_every_entry_of_the_catalogue_is_read():
    assert len(catalogue()) > 250
    for entry in catalogue().values():
        names = [each.name for each in entry.parameters()]
        assert len(set(names)) == len(entry.lines) and all(map(str.isidentifier, names))


def test_bad_input():
    for arguments, values, message in [
        (["apec"], {}, "apec cannot run here.*data files"),
        (["kerrbb"], {}, r"kerrbb\.fits"),
        (["pollin"], {}, "threeml_ixpe's stokes, pollin"),
        (["nthcom"], {}, "Similar names: nthcomp"),
        (["nthcomp"], {"gamma": 2}, "has the parameters"),
        (["nthcomp"], {"Gamma": -2}, "lies between"),
        (["tbabs"], {"abundances": "solar"}, "must be one of"),
    ]:
        with pytest.raises(IXPEError, match=message):
            xspec_model(*arguments, **values)


def test_a_binary_is_fitted_from_default_values():
    truth = TbAbs(NH=1.5) * (DiskBlackbody(K=300, kT=0.8) + Powerlaw(K=0.3, index=-2.0))
    data = simulate_observation(model_of(truth, stokes(0.1)), exposure=5e4, detectors=[1], rng=1)
    absorber = xspec_model("tbabs", abundances="wilm")
    disk, tail = xspec_model("diskbb"), xspec_model("powerlaw", PhoIndex=2)
    tail.PhoIndex.fix = True
    plugin = IXPELike("ixpe", data)
    analysis = best_fit(JointLikelihood(model_of(absorber * (disk + tail)), DataList(plugin)))
    for parameter, value in ((absorber.nH, 1.5), (disk.Tin, 0.8), (disk.norm, 300)):
        assert abs(pull(analysis, parameter, value)) < 3.5
    assert check_fit(analysis).passed
    errors = np.sqrt(np.diag(analysis.covariance_matrix))
    ours = parse_spectrum("tbabs(diskbb + powerlaw)", {"index": -2}, {})
    again = best_fit(JointLikelihood(model_of(ours), DataList(plugin)))
    assert again.current_minimum == pytest.approx(analysis.current_minimum, abs=1)
    assert np.sqrt(again.covariance_matrix[1, 1]) == pytest.approx(errors[2], rel=0.05)


def test_the_errors_with_nthcomp_are_those_of_the_profile_likelihood():
    disk = DiskBlackbody(K=4000, kT=0.45)
    corona = xspec_model("nthcomp", Gamma=1.62, kT_e=60, norm=1.6, inp_type=1)
    corona.kT_e.fix = True
    model = model_of(disk + corona, stokes(0.03))
    model.link(corona.kT_bb, disk.kT)
    rates = {"background_rate": 0, "particle_rate": 0}
    data = simulate_observation(model, exposure=6e4, detectors=[1], rng=1, **rates)
    plugin = IXPELike("ixpe", data, background=False)
    analysis = newton(model, plugin)
    best, error = np.log10(disk.kT.value), np.sqrt(analysis.covariance_matrix[1, 1])
    disk.kT.fix, falls = True, []
    for side in (-1, 1):
        disk.kT.value = 10 ** (best + side * error)
        falls.append(newton(model, plugin).current_minimum - analysis.current_minimum)
    assert np.mean(falls) == pytest.approx(0.5, rel=0.05)


@pytest.mark.parametrize(
    ("make", "values", "degree", "angle"),
    [
        (pollin, (-0.05, 0.08, 70, 8), -0.05 + 4 * 0.08, 70 + 4 * 8),
        (polpow, (0.06, -1.0, -60), 0.06 * 5, -60),
    ],
)
def test_pollin_and_polpow(make, values, degree, angle):
    truth = point_model(norm=0.2, polarization=make(*values))
    plugin = IXPELike("ixpe", simulate_observation(truth, detectors=[1], rng=1))
    analysis = best_fit(JointLikelihood(point_model(polarization=make()), DataList(plugin)))
    at_5 = polarization_summary(analysis, energy=5)["src"]
    expected = degree * np.exp(2j * np.radians(angle))
    assert abs(complex(at_5.q, at_5.u) - expected) < 3.5 * max(at_5.q_error, at_5.u_error) < 0.1


def test_expressions():
    spectrum = parse_spectrum("TBabs*(powerlaw+powerlaw)", {"nh": 0, "powerlaw2.index": -1}, {})
    assert spectrum(2.0) == pytest.approx(2**-2.01 + 0.5, rel=1e-3) and not spectrum.index_3.free
    assert parse_spectrum("xspec_powerlaw", {}, {"phoindex": 3})(2.0) == pytest.approx(1 / 8, 1e-4)
    for text, fixed, message in [
        ("tbabs*", {}, "Cannot read"),
        ("", {}, "Cannot read"),
        ("powerlaw-diskbb", {}, "Cannot read"),
        ("powerlaw.__class__", {}, "Cannot read"),
        ("diskbbb", {}, "Similar names: diskbb"),
        ("diskbb+powerlaw", {"K": 1}, r"several .* diskbb\.K, powerlaw\.K"),
        ("powerlaw", {"PhoIndex": 2}, "names none"),
        ("diskbb", {"kT": -1}, "must lie between"),
    ]:
        with pytest.raises(IXPEError, match=message):
            parse_spectrum(text, fixed, {})
