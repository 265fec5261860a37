"""XSPEC's convolution, table and local models, and the awkward ones of its catalogue."""

import os
import pickle
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
from astromodels import Gaussian, Powerlaw, TbAbs, clone_model, load_model
from astropy import units
from astropy.cosmology import FlatLambdaCDM
from astropy.io import fits
from scipy import stats

from benchmarks.studies.xspec_catalogue import verdict
from plugin_tests.builders import pull
from plugin_tests.fitting.test_best_fit import CLEAN, fitted
from plugin_tests.model.test_xspec import ENERGIES, model_of
from threeml_ixpe import DiskBlackbody, IXPEError, simulate_observation, xspec_model
from threeml_ixpe.model.reading import parse_spectrum
from threeml_ixpe.model.xspec import catalogue, library, routines
from threeml_ixpe.results.parameters import unit_of

WIDE = np.geomspace(0.011, 990, 3000)
ERG_PER_KEV = 1.602177e-9


@pytest.fixture(autouse=True)
def own_home(tmp_path, monkeypatch):
    """The links to tables are kept in the user's folder."""
    monkeypatch.setenv("HOME", str(tmp_path))


def photons(function):
    return np.trapezoid(function(WIDE), WIDE)


def test_scattering_keeps_the_photons_and_makes_a_power_law():
    disk = DiskBlackbody(K=100, kT=0.2)
    for scattered in (
        xspec_model("simpl", Gamma=2.4, FracSctr=0.3)(disk),
        xspec_model("thcomp", Gamma_tau=2.4, kT_e=100, cov_frac=0.3)(disk),
    ):
        assert photons(scattered) == pytest.approx(photons(disk), rel=0.01)
        # The photons at these energies came from far below them, and are far below the cut-off.
        high = scattered(np.array([5.0, 10.0]))
        assert np.log2(high[0] / high[1]) == pytest.approx(2.4, abs=0.06)


def test_shifts_smoothing_and_partial_covering_follow_their_formulas():
    line = Gaussian(F=1, mu=6.0, sigma=0.2)
    smoothed = xspec_model("gsmooth", Sig_6keV=0.3)(line)
    expected = stats.norm.pdf(ENERGIES, 6.0, np.hypot(0.2, 0.3))
    np.testing.assert_allclose(smoothed(ENERGIES), expected, atol=3e-3)
    shifted = xspec_model("zashift", Redshift=0.5)(line)
    assert np.average(ENERGIES, weights=shifted(ENERGIES)) == pytest.approx(4.0, abs=2e-3)
    absorber = xspec_model("tbabs", nH=5)
    covered = xspec_model("partcov", CvrFract=0.7)(absorber) * Powerlaw(index=0)
    energies = np.array([2.1, 3.5, 5.0])
    np.testing.assert_allclose(covered(energies), 0.3 + 0.7 * absorber(energies), rtol=1e-3)


def test_cflux_measures_the_unabsorbed_flux_from_default_values():
    truth = model_of(TbAbs(NH=2) * Powerlaw(K=0.2, index=-2))
    data = simulate_observation(truth, exposure=3e4, rng=1, **CLEAN)
    flux, inner = xspec_model("cflux", Emin=2, Emax=8), Powerlaw()
    analysis = fitted(model_of(TbAbs() * flux(inner)), data, background=False)
    assert not inner.K.free
    assert abs(pull(analysis, flux.lg10Flux, np.log10(0.2 * np.log(4) * ERG_PER_KEV))) < 3


def test_units_are_xspecs_in_any_expression():
    line, flux = xspec_model("diskline"), xspec_model("cflux")
    model = model_of(flux(TbAbs() * (Powerlaw() + line)))
    for own in (model, clone_model(model)):
        found = {p.static_name: unit_of(p) for p in own.src.spectrum.main.shape.parameters.values()}
        assert [found[name] for name in ("Incl", "lg10Flux", "index")] == ["deg", "cgs", ""]
    assert unit_of(xspec_model("diskline").Incl) == "deg"


def test_clumin_has_xspecs_cosmology():
    distance_cm = FlatLambdaCDM(70, 0.27).luminosity_distance(0.1).to_value("cm")
    norm = 1e44 / (4 * np.pi * distance_cm**2 * np.log(10 / 0.5) * ERG_PER_KEV)
    spectrum = xspec_model("clumin", Redshift=0.1, lg10Lum=44)(Powerlaw(index=-2))
    # XSPEC approximates the distance, to 0.4%.
    assert spectrum(3.0) == pytest.approx(norm / 9, rel=0.01)
    with pytest.raises(IXPEError, match="Redshift above 0"):
        xspec_model("clumin")(Powerlaw())(3.0)


def test_the_notation_of_the_command_is_xspecs():
    def built(text):
        return parse_spectrum(text, {}, {})(ENERGIES)

    simpl, cflux = xspec_model("simpl"), xspec_model("cflux")
    scattered = simpl(DiskBlackbody())(ENERGIES)
    np.testing.assert_allclose(built("tbabs*simpl*diskbb"), TbAbs()(ENERGIES) * scattered)
    np.testing.assert_allclose(built("simpl(diskbb)+powerlaw"), scattered + built("powerlaw"))
    np.testing.assert_allclose(built("cflux*tbabs*powerlaw"), cflux(TbAbs() * Powerlaw())(ENERGIES))
    np.testing.assert_allclose(built("(cflux*powerlaw)*tbabs"), built("tbabs*cflux(powerlaw)"))
    for misuse, message in [
        (lambda: built("diskbb*simpl"), "acts on what follows"),
        (lambda: simpl * DiskBlackbody(), "Call it with the model"),
        (lambda: simpl(ENERGIES), "Call it with the model"),
        (lambda: simpl(TbAbs()), "acts on a whole spectrum"),
        (lambda: (TbAbs() * simpl)(ENERGIES), "Call it with the model"),
    ]:
        with pytest.raises(IXPEError, match=message):
            misuse()


def write_table(path, is_additive, spectrum, **keywords):
    """In one parameter, `slope`, from 1 to 3."""
    edges, slopes = np.geomspace(0.1, 100, 4000), np.linspace(1, 3, 41)
    first = fits.PrimaryHDU()
    first.header.update(MODLNAME="mine", MODLUNIT="", ADDMODEL=is_additive, REDSHIFT=False)
    first.header.update(keywords)

    def table(name, **columns):
        made = [fits.Column(key, form, array=own) for key, (form, own) in columns.items()]
        return fits.BinTableHDU.from_columns(made, name=name)

    limits = {"INITIAL": 2, "DELTA": 0.01, "MINIMUM": 1, "BOTTOM": 1, "TOP": 3, "MAXIMUM": 3}
    parameters = table(
        "PARAMETERS",
        NAME=("12A", ["slope"]),
        METHOD=("J", [0]),
        **{key: ("E", [value]) for key, value in limits.items()},
        NUMBVALS=("J", [41]),
        VALUE=("41E", [slopes]),
    )
    parameters.header.update(NINTPARM=1, NADDPARM=0)
    values = spectrum(np.sqrt(edges[1:] * edges[:-1]), slopes[:, None])
    values *= np.diff(edges) if is_additive else 1
    energies = table("ENERGIES", ENERG_LO=("E", edges[:-1]), ENERG_HI=("E", edges[1:]))
    spectra = table("SPECTRA", PARAMVAL=("E", slopes), INTPSPEC=("3999E", values))
    fits.HDUList([first, parameters, energies, spectra]).writeto(path)
    return path


def power(energies, slope):
    return energies**-slope


def test_tables_of_each_kind_with_a_redshift_and_an_energy_scale(tmp_path):
    added = write_table(tmp_path / "My table.fits", True, power, REDSHIFT=True, ESCALE=True)
    function = xspec_model(f"atable{{{added}}}", slope=1.72, norm=3)
    for redshift in (0, 1):
        function.z_.value, emitted = redshift, (1 + redshift) * ENERGIES
        between_rows = 0.6 * emitted**-1.7 + 0.4 * emitted**-1.75
        np.testing.assert_allclose(function(ENERGIES), 3 * between_rows, rtol=1e-3)
    factor = write_table(tmp_path / "factor.fits", False, power)
    for kind, expected in (("mtable", ENERGIES**-2), ("etable", np.exp(-(ENERGIES**-2)))):
        spectrum = parse_spectrum(f"{kind}{{{factor}}}*powerlaw", {"index": 0}, {})
        np.testing.assert_allclose(spectrum(ENERGIES), expected, rtol=4e-3)
    (tmp_path / "text.fits").write_text("no table")
    for name, message in [
        (f"atable{{{factor}}}", "factor.fits has ADDMODEL.*mtable"),
        (f"atable{{{tmp_path}/text.fits}}", "Cannot read .*text.fits"),
        (f"mtable{{{tmp_path}/absent.fits}}", "Cannot read .*absent.fits"),
    ]:
        with pytest.raises(IXPEError, match=message):
            xspec_model(name)


LOCAL_SOURCE = """
void ramp(const double* edges, int n, const double* p, int spectrum, double* flux, double* error,
          const char* init) {
    for (int i = 0; i < n; i++) flux[i] = p[0] * (edges[i + 1] * edges[i + 1] - edges[i] * edges[i]);
}
"""  # noqa: E501


def test_all_save_load_and_pickle_also_in_a_new_process_that_has_a_local_model(tmp_path):
    path = write_table(tmp_path / "table.fits", True, power)
    table = xspec_model(f"atable{{{path}}}", slope=2.5)
    scattered = xspec_model("thcomp", kT_e=7)(DiskBlackbody(kT=0.7) + table)
    model = model_of(
        xspec_model("partcov")(TbAbs()) * (xspec_model("cflux")(scattered) + Powerlaw(K=1e-3))
    )
    model.save(str(tmp_path / "model.yml"))
    (tmp_path / "model.pickle").write_bytes(pickle.dumps(model))
    for copy in (clone_model(model), load_model(str(tmp_path / "model.yml"))):
        np.testing.assert_allclose(copy.src(ENERGIES), model.src(ENERGIES), rtol=1e-6)
    with_units = model.src([3000, 4000] * units.eV).to_value("1 / (keV cm2 s)")
    np.testing.assert_allclose(with_units, model.src(np.array([3.0, 4.0])))
    if not shutil.which("cc"):
        pytest.skip("A local model needs a C compiler.")
    (tmp_path / "ramp.c").write_text(LOCAL_SOURCE)
    (tmp_path / "lmodel.dat").write_text('ramp 1 0. 1.e20 c_ramp add 0\nrise " " 1 0 0 9 9 0.1\n')
    subprocess.run(
        ["cc", "-shared", "-fPIC", "ramp.c", "-o", "libramp.so"], cwd=tmp_path, check=True
    )
    script = (
        "import pickle, astromodels, threeml_ixpe;"
        "print(pickle.load(open('model.pickle', 'rb')).src(3.0),"
        "astromodels.load_model('model.yml').src(3.0),"
        "threeml_ixpe.xspec_model('ramp', rise=2)(3.0))"
    )
    environment = os.environ | {catalogue.LOCAL_VARIABLE: str(tmp_path)}
    run = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, env=environment, capture_output=True
    )
    found = list(map(float, run.stdout.split()[-3:]))
    assert found == pytest.approx([model.src(3.0), model.src(3.0), 12.0], rel=1e-4), run.stderr
    path.unlink()
    with pytest.raises(IXPEError, match=r"table\.fits, which has moved"):
        catalogue.remembered_table(table.entry.name)


def test_a_model_finds_its_data_file_in_the_users_folder(tmp_path, monkeypatch):
    entry = catalogue.catalogue()["kerrbb"]
    monkeypatch.setenv("XSPEC_MDATA_DIR", f"{tmp_path}/")
    assert re.search(rf"{tmp_path.name}/+kerrbb\.fits", library._failure.__wrapped__(entry, True))


def test_a_model_that_lacks_a_file_works_while_the_part_that_needs_it_is_off():
    reflecting = xspec_model("pexriv")
    # Its norm is the flux at 1 keV, with the cutoff at 100 keV.
    assert reflecting(5.0) == pytest.approx(5.0**-2 * np.exp(-4 / 100), rel=1e-3)
    reflecting.rel_refl = 1
    with pytest.raises(IXPEError, match=r"XSPEC_MDATA_DIR.*rel_refl fixed at 0"):
        reflecting(5.0)


@pytest.mark.parametrize("name", ["diskline", "compbb", "diskir", "nthcomp", "simpl"])
def test_models_that_xspec_computes_over_the_whole_grid(name):
    assert verdict(name) == "works"


def test_a_model_that_is_zero_without_its_data_is_refused_and_leaves_no_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "fort.10").touch()
    with pytest.raises(IXPEError, match="diskpn cannot run here"):
        xspec_model("diskpn")
    assert [path.name for path in tmp_path.iterdir()] == ["fort.10"]


@pytest.mark.parametrize("name", ["tbabs", "phabs"])
def test_absorbers_give_xspecs_own_values_in_silence(name, capfd):
    edges = np.linspace(1, 12, 276)
    for column, abundances in [(0.03, "wilm"), (2.7, "angr"), (45, "wilm")]:
        found = xspec_model(name, nH=column, abundances=abundances)(ENERGIES)
        assert capfd.readouterr() == ("", "")
        with routines.silenced():
            routines.use_abundances(abundances)
            theirs = routines.call(catalogue.catalogue()[name].routine, edges, [column])
        np.testing.assert_allclose(found, theirs, atol=2e-6)


def test_an_absorption_line_may_wander_far_beyond_the_grid():
    assert (xspec_model("gabs", LineE=9e5, Sigma=1, Strength=2e5)(ENERGIES) == 1).all()
    depth = -np.log(xspec_model("gabs", LineE=6, Sigma=0.3, Strength=0.2)(ENERGIES))
    np.testing.assert_allclose(depth, 0.2 * stats.norm.pdf(ENERGIES, 6, 0.3), atol=1e-3)


def test_a_link_that_leads_far_past_xspecs_limit_gives_nan_and_no_crash():
    disk, corona = xspec_model("diskbb"), xspec_model("nthcomp")
    model_of(disk + corona).link(corona.kT_bb, disk.Tin)
    disk.Tin.value = 1e-4
    assert (corona(ENERGIES) > 0).all()
    disk.Tin.value = 0
    assert np.isnan(corona(ENERGIES)).all()
