"""Slips that users make: each gives the right value, or one clear message."""

import errno
import inspect
import socket
import time
from dataclasses import replace

import numpy as np
import pytest
from astromodels import DiracDelta, Model, PointSource
from astropy import units
from astropy.coordinates import BarycentricMeanEcliptic, SkyCoord
from astropy.time import Time
from astropy.utils import iers
from threeML import DataList, JointLikelihood

import threeml_ixpe
from plugin_tests.builders import DEC, PLANE, RA, add_variable, point_model, powerlaw
from threeml_ixpe import (
    Aperture,
    Ephemeris,
    IXPEError,
    IXPELike,
    IXPEWarning,
    barycenter,
    best_fit,
    measured_profile,
    polarization_in_bins,
    polarization_summary,
    results,
    simulate_observation,
    steady_rotation,
    tabulated_polarization,
    tabulated_profile,
    write_observation,
)
from threeml_ixpe.io.event_files import writing
from threeml_ixpe.model.reading import parse_spectrum, read_model

START = 226e6
SECONDS = START + np.linspace(0, 1e4, 9)
MJDS = 57754 + (SECONDS + 69.184) / 86400


@pytest.fixture(scope="module")
def data():
    return simulate_observation(point_model(norm=0.1, q=0.3), exposure=1e4, detectors=[1], rng=0)


def log_like(data, model):
    plugin = IXPELike("ixpe", data)
    plugin.set_model(model)
    return plugin.get_log_like()


def varying(times):
    turns = np.linspace(0, 6, len(times))
    table = tabulated_polarization(times, np.cos(turns), np.sin(turns), degree=0.5, variable="time")
    model = point_model(polarization=table)
    law = tabulated_profile(times, 1 + turns, scale=0.02, variable="time")
    model.link(model.src.spectrum.main.Powerlaw.K, add_variable(model, "time"), law)
    return model


def test_every_time_is_read_by_one_rule(data):
    dates = Time(MJDS, format="mjd", scale="tt")
    expected = log_like(data, varying(SECONDS))
    for times in (MJDS, MJDS * units.day, dates, list(dates.utc.isot), SECONDS / 1e3 * units.ks):
        assert log_like(data, varying(times)) == pytest.approx(expected, abs=1e-3)
        angle = steady_rotation(variable="time", reference=times[0]).angle.value
        assert angle.reference.value == pytest.approx(START, abs=1e-3)
    assert Ephemeris(0.01, epoch=MJDS[0])(START + 25) == pytest.approx(0.25)


def test_a_table_must_reach_the_observation(data):
    for use in (lambda model: log_like(data, model), simulate_observation):
        with pytest.raises(IXPEError, match="runs from 0 to 10000, and misses the observation"):
            use(varying(SECONDS - START))
    spectrum, table = (tabulated_profile([1, 12], [1, 0.1], variable="time") for _ in range(2))
    assert np.isfinite(log_like(data, Model(PointSource("src", RA, DEC, spectrum))))
    model = point_model()
    model.link(model.src.spectrum.main.Powerlaw.K, add_variable(model, "time"), table)
    with pytest.raises(IXPEError, match="runs from 1 to 12, and misses"):
        log_like(data, model)
    late = IXPELike("ixpe", data).subset("late", time_ranges=SECONDS[-2:])
    late.set_model(varying(SECONDS[:4]))


@pytest.mark.parametrize(
    "text",
    [
        "2024-02-29T17:46:40 2024-02-29T18:03:20",
        "start,stop\n2024-02-29 17:46:40,2024-02-29 18:03:20Z",
        "2024-02-29T18:46:40+01:00; 226001000",
        "START (s)\tSTOP (s)\n226000000\t226001000",
        "Start time [MET], Stop time [MET], note\n226000000, 226001000, the first flare",
        "N duration (ks) MJD_START MJD_STOP\n1 1.0 60369.741541481 60369.753115556",
        "226000000 226001000 1000",
        "226000000 226001000 12.5 flare",
    ],
)
def test_time_ranges_as_people_write_them(data, tmp_path, text):
    (tmp_path / "times.txt").write_text(text)
    kept = Aperture(data, time_ranges=tmp_path / "times.txt").pcube().counts
    assert kept == Aperture(data, time_ranges=(START, START + 1000)).pcube().counts
    assert kept == Aperture(data, time_ranges=("2024-02-29T17:46:40", START + 1000)).pcube().counts


@pytest.mark.parametrize(
    "text",
    ["1 226000000 226001000", "START (ks) STOP (ks)\n226000 226001", "START DURATION\n226000000 9"],
)
def test_time_ranges_that_could_be_misread(data, tmp_path, text):
    (tmp_path / "times.txt").write_text(text)
    with pytest.raises(IXPEError, match=r"times\.txt, line 1 .* heading"):
        Aperture(data, time_ranges=tmp_path / "times.txt")


def public_switches():
    found = [getattr(module, name) for module in (threeml_ixpe, results) for name in module.__all__]
    found += [own for kind in filter(inspect.isclass, found) for own in vars(kind).values()]
    found += [getattr(IXPELike, name) for name in dir(IXPELike) if name.startswith(("use", "free"))]
    for function in dict.fromkeys(filter(inspect.isfunction, found)):
        is_record = function.__name__ == "__init__" and "Aperture" not in function.__qualname__
        if not (is_record or (function.__name__[0] == "_" and function.__name__[1] != "_")):
            for name, parameter in inspect.signature(function).parameters.items():
                if parameter.annotation in (bool, bool | None) and name != "overwrite":
                    yield function, name


def test_every_switch_takes_only_what_it_means(data, tmp_path):
    switches = list(public_switches())
    assert len(switches) > 25
    for function, name in switches:
        with pytest.raises(IXPEError, match=f"{name} is a switch"):
            function(**{name: "False"})
    for name, parameter in inspect.signature(IXPELike).parameters.items():
        for value in ("bkg.fits", (120, 240)) * ("bool" in str(parameter.annotation)):
            with pytest.raises(
                IXPEError, match="no file or annulus" if name == "background" else name
            ):
                IXPELike("ixpe", data, **{name: value})
    with pytest.raises(IXPEError, match="overwrite is a switch"):
        write_observation(data, tmp_path, overwrite="no")
    assert not IXPELike("ixpe", data, background=0).nuisance_parameters.keys() & {
        "ixpe_bkg_shape_1"
    }


def test_the_same_events_twice_are_named_and_disjoint_ones_are_not(data):
    whole = IXPELike("whole", data)
    soft, hard = (
        whole.subset("soft", energy_range=(2, 4)),
        whole.subset("hard", energy_range=(4, 8)),
    )
    polarization_summary(best_fit(JointLikelihood(point_model(), DataList(soft, hard))))
    for twin in (hard, IXPELike("moved", barycenter(data), radius=100)):
        with pytest.warns(IXPEWarning, match="hold the same events .about 100%"):
            analysis = best_fit(JointLikelihood(point_model(), DataList(whole, twin)))
        with pytest.warns(IXPEWarning, match="count twice"):
            assert "count twice" in polarization_summary(analysis).notes[0]


def test_a_line_of_no_width_is_refused(data):
    model = Model(PointSource("src", RA, DEC, powerlaw() + DiracDelta(value=1e-3, zero_point=6.4)))
    for use in (lambda: log_like(data, model), lambda: simulate_observation(model)):
        with pytest.raises(IXPEError, match=r"DiracDelta.*Use a Gaussian"):
            use()


def test_one_circle_in_ds9s_systems(data, tmp_path):
    x, y = data.detectors[0].frame.to_pixel(20, -30)
    place = SkyCoord(*PLANE.to_sky(20, -30), unit="deg")
    texts = [f'physical\ncircle({x},{y},40")', f'image\ncircle({x + 0.5},{y + 0.5},40")']
    for equinox in ("J2000", Time(MJDS[0], format="mjd")):
        own = place.transform_to(BarycentricMeanEcliptic(equinox=equinox))
        texts.append(f'ecliptic\ncircle({own.lon.deg},{own.lat.deg},40")')
    for text in texts:
        (tmp_path / "a.reg").write_text(text)
        region = IXPELike("ixpe", data, region=tmp_path / "a.reg").dataset.selected.cuts.region
        assert region.bounds == pytest.approx((-20, 60, -70, 10), abs=0.02)


def test_past_a_limit_the_refusal_is_quick(data, tmp_path):
    plugin = IXPELike("ixpe", data, phase=lambda seconds: seconds)
    plugin.set_model(point_model())
    (tmp_path / "a.reg").write_text(f"physical\npolygon({'1,2,' * 20_000}3,4)")
    (tmp_path / "deep.yml").write_text("a: " + "[" * 100_000)
    lines = (f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]" for n in range(12))
    (tmp_path / "wide.yml").write_text("\n".join(["a0: &a0 [1]", *lines]))
    kinds = ("energy", "time", "phase", "weight", "hardness", "intensity")
    calls = [lambda kind=kind: polarization_in_bins(plugin, **{kind: 10**9}) for kind in kinds]
    calls += [
        lambda: polarization_in_bins(plugin, phase=np.linspace(0, 1, 20_000)),
        lambda: results.plot_light_curve(plugin, bins=10**9),
        lambda: measured_profile(data, bins=10**9),
        lambda: IXPELike("ixpe", data, time_bins=10**9),
        lambda: IXPELike("ixpe", data, region=tmp_path / "a.reg"),
        lambda: parse_spectrum("+".join(["powerlaw"] * 1500), {}, {}),
        lambda: read_model(tmp_path / "deep.yml"),
        lambda: read_model(tmp_path / "wide.yml"),
    ]
    for call in calls:
        start = time.process_time()
        with pytest.raises(IXPEError, match=r"limit is|at most|nested over|nesting depth"):
            call()
        assert time.process_time() - start < 3


def test_messages_are_short_and_true(data, tmp_path, monkeypatch):
    with pytest.raises(
        IXPEError, match=r"stop after it starts; got \[\(9.0, 0\), \(9.0, 1\)"
    ) as caught:
        IXPELike("ixpe", data, time_ranges=[(9.0, n) for n in range(5000)])
    assert len(str(caught.value)) < 200
    (unit,) = data.detectors
    with pytest.raises(IXPEError, match="no usable event at all"):
        IXPELike(
            "ixpe", replace(data, detectors=(replace(unit, events=unit.events.take(slice(0))),))
        )
    with pytest.raises(IXPEError, match="File name too long"):
        write_observation(data, tmp_path / ("x" * 300))

    def full(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(writing, "write_primary", full)
    with pytest.raises(IXPEError, match=r"Cannot write .*out: No space left"):
        write_observation(data, tmp_path / "out")
    assert not list(tmp_path.iterdir())


def test_dates_and_barycentring_open_no_connection(data, monkeypatch):
    asked = []

    def look_up(host, *arguments, **options):
        asked.append(host)
        raise OSError

    monkeypatch.setattr(socket, "getaddrinfo", look_up)
    dates = Time(["2024-02-29T18:00", "2024-02-29T19:00"])
    # As if astropy's own tables of leap seconds and of the Earth's rotation were old.
    with iers.conf.set_temp("auto_max_age", -1e5):
        spin = Ephemeris(0.02, epoch_mjd=dates[0])
        plugin = IXPELike("ixpe", barycenter(data), time_ranges=dates, phase=spin)
    assert plugin.get_number_of_data_points() > 0 and not asked
