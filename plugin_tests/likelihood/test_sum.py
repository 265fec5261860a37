"""The compiled sum and N_c against plain NumPy."""

import multiprocessing
import os
import subprocess
import sys

import numpy as np
import pytest
from astromodels import (
    Blackbody,
    Constant,
    Line,
    LinearPolarization,
    Model,
    ModelAssertionViolation,
    PointSource,
    Powerlaw,
    SpectralComponent,
    StokesPolarization,
)
from hypothesis import given
from hypothesis import strategies as st

from plugin_tests.builders import AS_TABULATED, DEC, RA, point, point_model, sky, stokes_parameters
from plugin_tests.likelihood import plain
from threeml_ixpe import IXPELike, simulate_observation, stokes
from threeml_ixpe.likelihood.sum_kernels import LEAST_RATE, block_log_sums

SECONDS = 2e4


@pytest.fixture(scope="module")
def observation():
    model = point_model(norm=0.05, q=0.3, u=-0.2)
    return simulate_observation(model, exposure=SECONDS, psf="caldb", rng=1)


def plain_log_like(plugin, components, area_factors=(1, 1, 1)):
    """The sum from the plugin's event weights and region integrals, and nothing else of it.

    `components` holds (flux, q, u) on the response's grid, all of the model's one source.
    """
    likelihood, values = plugin._likelihood, plugin._nuisance
    selected, dataset = plugin.dataset.selected, plugin.dataset
    centres = 0.02 + 0.04 * np.arange(50, 200)
    total = 0.0
    for index, number in enumerate((1, 2, 3)):
        rows = selected.rows_of(index)
        events = selected.events.take(rows)
        own = events.modulation is not None
        q, u, k = events.q.astype(float), events.u.astype(float), events.channel
        seen_q, seen_u = q, u
        if own:
            seen_q, seen_u = (np.array([events.q, events.u]) * events.modulation).astype(float)
        tables = sum(np.array(plain.folded(number, *c, SECONDS, own)) for c in components)
        tables *= area_factors[index]
        rate = likelihood.terms.at_events[0, rows] * (
            tables[0, k] + seen_q * tables[1, k] + seen_u * tables[2, k]
        )
        acceptance = likelihood.source_images[0].acceptance[0].reshape(3, 150, 3)[index]
        total -= np.sum(acceptance * tables[:, 50:200].T)

        arf, mrf, _ = plain.responses(number)
        mu = 1.0 if own else np.interp(0.02 + 0.04 * k, plain.ENERGIES, mrf / arf)
        character = np.clip(events.particle_character, np.float32(1e-5), np.float32(1 - 1e-5))
        # The backgrounds' densities of track weight, over the sources'.
        photon_ratio = particle_ratio = 1.0
        if (measured := dataset.background_weights) is not None:
            cell = measured.groups[k], dataset.weight_bins[rows]
            photon_ratio = likelihood.density_ratios[cell]
            particle_ratio = measured.particle_ratio[cell].astype(np.float32)
        kinds = (
            ("bkg", photon_ratio, mu * seen_q, mu * seen_u),
            ("particle", character / (1 - character) * particle_ratio, q, u),
        )
        for kind, odds, bkg_q, bkg_u in kinds:
            shape = centres ** values[f"{kind}_index"].value
            per_area = 10 ** values[f"{kind}_log_rate_du{number}"].value * SECONDS / 3600
            swing = 1 + bkg_q * values[f"{kind}_q"].value + bkg_u * values[f"{kind}_u"].value
            rate = rate + per_area * (shape / shape.sum())[k - 50] * odds * swing
            total -= per_area * dataset.grid.exposed_area_arcsec2[index]
        total += np.log(rate).sum()
    return total


def raw_log_like(plugin):
    return (
        plugin.get_log_like() + plugin.dataset.log_like_offset - plugin._likelihood.log_constraint
    )


@pytest.mark.parametrize("scatter", [None, 0.3], ids=["by-energy", "per-event"])
def test_the_compiled_sum_equals_plain_numpy(scatter):
    data = simulate_observation(
        point_model(norm=0.05, q=0.3), exposure=SECONDS, modulation_scatter=scatter, rng=2
    )
    line = StokesPolarization(Q=Line(a=0.1, b=0.03), U=Constant(k=-0.2))
    soft, hard = Blackbody(K=0.02, kT=0.8), Powerlaw(K=0.03, index=-1.6)
    parts = [
        SpectralComponent("soft", soft, LinearPolarization(20.0, 70.0)),
        SpectralComponent("hard", hard, line),
        SpectralComponent("plain", Powerlaw(K=0.004, index=-1.0)),
        SpectralComponent("fourth", Powerlaw(K=0.002, index=-3.0), stokes(-0.5, 0.4)),
        SpectralComponent("fifth", Powerlaw(K=0.001, index=-2.0), stokes(0.1, 0.9)),
    ]
    plugin = IXPELike(
        "ixpe",
        data,
        dither=0,
        **AS_TABULATED,
        event_modulation=scatter is not None,
        background_spectrum=Powerlaw(index=-2.4),
        particle_spectrum=Powerlaw(index=-1.8),
    )
    plugin.set_model(Model(PointSource("src", RA, DEC, components=parts)))
    plugin.free_background_polarization(particles=True)
    for key, value in {"bkg_q": 0.1, "bkg_u": -0.2, "particle_q": 0.05, "particle_u": 0.07}.items():
        plugin.nuisance_parameters[f"ixpe_{key}"].value = value
    plugin.fix_effective_area_correction(0.93, detectors=[2])
    e, twice = plain.ENERGIES, np.radians(140)
    components = [
        (soft(e), 0.2 * np.cos(twice), 0.2 * np.sin(twice)),
        (hard(e), 0.1 + 0.03 * e, -0.2),
        (0.004 / e, 0, 0),
        (0.002 * e**-3, -0.5, 0.4),
        (0.001 * e**-2, 0.1, 0.9),
    ]
    for component in plugin._likelihood.sky:
        component.emission.subdivide(1)
        component.state = None
    found = raw_log_like(plugin)
    assert abs(found - plain_log_like(plugin, components, area_factors=(1, 0.93, 1))) < 1e-6


def test_event_weights_equal_eq_5_taken_directly(observation):
    plugin = IXPELike("ixpe", observation, detectors=[1], radius=60, align=False, **AS_TABULATED)
    plugin.set_model(point_model(at=(1.3, -2.1)))
    events = plugin.dataset.selected.events
    east, north = events.east.astype(float) - 1.3, events.north.astype(float) + 2.1
    direct = plain.leaky_density(plain.symmetric_psf(1), east, north)(
        events.q, events.u, events.energy_kev
    )
    ratio = plugin._likelihood.terms.at_events[0] / direct
    # The accuracy that the docs state: a cubic spline on 3 arcsec pixels rounds off the very tip
    # of the PSF, most for a source halfway between pixels, as here.
    assert np.abs(ratio - 1).max() < 0.05
    assert ratio.std() < 0.007
    assert ratio.mean() == pytest.approx(1, abs=3e-4)


@pytest.mark.parametrize(
    ("offset", "radius", "least_leak"), [((0, 0), 100, 0), ((14, 9), 10, 0.005)]
)
def test_expected_counts_equal_a_brute_force_integral(observation, offset, radius, least_leak):
    plugin = IXPELike(
        "ixpe",
        observation,
        detectors=[2],
        center=sky(*offset),
        radius=radius,
        dither=0,
        **AS_TABULATED,
    )
    model = point_model(norm=0.05, q=-0.4, u=0.85)
    plugin.set_model(model)

    nodes, weights = np.polynomial.legendre.leggauss(60)
    r, turn = np.meshgrid(radius * (nodes + 1) / 2, np.arange(48) * np.pi / 24)
    area = r * weights * radius / 2 * np.pi / 24
    density = plain.leaky_density(
        plain.symmetric_psf(2), offset[0] + r * np.cos(turn), offset[1] + r * np.sin(turn)
    )
    i, q, u = plain.folded(2, 0.05 * plain.ENERGIES**-2.0, -0.4, 0.85, SECONDS)
    angles = np.arange(8) * np.pi / 4
    brute = sum(
        np.sum(area * density(c, s, 0.02 + 0.04 * k)) * (i[k] + c * q[k] + s * u[k]) / 8
        for k in range(50, 200)
        for c, s in zip(np.cos(angles), np.sin(angles), strict=True)
    )
    polarized = plugin.expected_counts()["src.main"]
    assert polarized == pytest.approx(brute, rel=3e-4)
    for parameter in stokes_parameters(model.src):
        parameter.value = 0
    assert abs(polarized / plugin.expected_counts()["src.main"] - 1) >= least_leak


def test_a_source_outside_the_region_adds_its_wings(observation):
    plugin = IXPELike("ixpe", observation, detectors=[1], radius=40, dither=0)
    plugin.set_model(Model(point(norm=0.05), point("far", norm=0.05, at=(0, 90))))
    counts = plugin.expected_counts()
    east, north = np.meshgrid(*[np.arange(-39.9, 40, 0.2)] * 2)
    inside, psf = np.hypot(east, north) < 40, plain.symmetric_psf(1)
    share = psf(east, north - 90)[inside].sum() / psf(east, north)[inside].sum()
    # The vignetting 1.5 arcmin off axis is 0.98.
    assert counts["far.main"] / counts["src.main"] == pytest.approx(0.98 * share, rel=0.01)


def test_the_result_does_not_depend_on_earlier_calls(observation):
    plugin, model = IXPELike("ixpe", observation), point_model(norm=0.05, q=0.3)
    plugin.set_model(model)
    first = plugin.get_log_like()
    changed = [model.src.position.dec, model.src.spectrum.main.Powerlaw.index]
    changed += [*stokes_parameters(model.src), *plugin.nuisance_parameters.values()]
    for parameter in changed:
        kept = parameter.value
        parameter.value = kept + 1e-3
        assert plugin.get_log_like() != first, parameter.path
        parameter.value = kept
        assert plugin.get_log_like() == first, parameter.path


def test_a_step_in_spectrum_or_polarization_leaves_the_weights_alone(observation):
    plugin, model = (
        IXPELike("ixpe", observation),
        Model(point(norm=0.05), point("b", 1e-4, at=(50, 0))),
    )
    plugin.set_model(model)

    def versions():
        plugin.get_log_like()
        return [weights.version for weights in plugin._likelihood.source_images]

    before = versions()
    model.src.spectrum.main.Powerlaw.index.value = -1.9
    stokes_parameters(model.b)[0].value = 0.1
    plugin.nuisance_parameters["ixpe_bkg_shape_1"].value = 0.2
    assert versions() == before
    model.b.position.dec.value += 1e-4
    assert versions() == [before[0], before[1] + 1]


def test_impossible_rates_are_very_poor_but_finite(observation):
    polarization = StokesPolarization(Q=Constant(k=0.3), U=Constant(k=-0.2))
    model = point_model(norm=0.05, polarization=polarization)
    plugin = IXPELike("ixpe", observation)
    plugin.set_model(model)
    q, u = stokes_parameters(model.src)
    values = []
    for q.value, u.value in ((0.3, -0.2), (0.8, -0.7), (5, 0), (50, 0)):
        values.append(plugin.get_log_like())
    assert np.isfinite(values).all()
    assert (np.diff(values) < 0).all()
    assert values[0] - values[1] < 1000, "a degree just above 1 is no wall"
    assert values[0] - values[2] > 1e4
    q.value = np.nan
    with pytest.raises(ModelAssertionViolation):
        plugin.get_log_like()


@pytest.mark.parametrize("norm", [1e-29, 900.0])
def test_absurd_fluxes_stay_finite(observation, norm):
    plugin = IXPELike("ixpe", observation, background=False)
    plugin.set_model(point_model(norm=norm, index=-9))
    assert -np.inf < plugin.get_log_like() < -1e4


@given(
    seed=st.integers(0, 10**6),
    centre=st.floats(-25, 35),
    spread=st.floats(0, 12),
    n=st.integers(1, 256),
)
def test_block_products_neither_overflow_nor_underflow(seed, centre, spread, n):
    weights = (10 ** np.random.default_rng(seed).normal(centre, spread, (1, n))).clip(
        2 * LEAST_RATE, 1e200
    )
    zeros, first = np.zeros(n, np.float32), np.zeros(1, np.int64)
    columns = (zeros, zeros, zeros, zeros, zeros, np.zeros(0, np.uint16), np.zeros(n, np.int8))
    columns += (weights, np.zeros((1, 2, n)))
    layout = np.array([[0, 0, 0, -1, 0]])
    terms = layout, np.ones((1, 1, 5)), np.ones((1, 1)), np.zeros((0, 1, 3)), np.zeros((3, 1))
    sums = np.zeros(1)
    tracks = (zeros, np.zeros((1, 3)), np.zeros(n, np.uint16), first, np.eye(4)[3:])
    arrays = ((np.array([0, n]), first), columns, terms, tracks)
    block_log_sums(0, 1, *arrays, np.ones(1), sums, np.zeros(0))
    assert sums[0] == pytest.approx(np.log(weights).sum(), rel=1e-12, abs=1e-10)


THREADED = """
import os, pickle, sys
plugin = pickle.load(open(sys.argv[1], "rb"))
plugin._likelihood._least_blocks = 10  # threads, although the job is small
print(repr(plugin.get_log_like()))
if os.fork() == 0:
    print(repr(plugin.get_log_like()), flush=True)
    os._exit(0)
os.wait()
"""


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_any_number_of_threads_and_a_forked_child_give_the_same_bits(tmp_path):
    import pickle

    model = point_model(norm=0.2, q=0.1)
    plugin = IXPELike("ixpe", simulate_observation(model, exposure=6e4, rng=3))
    plugin.set_model(model)
    (tmp_path / "plugin").write_bytes(pickle.dumps(plugin))
    printed = []
    for threads in ("1", "3"):
        command = [sys.executable, "-u", "-c", THREADED, tmp_path / "plugin"]
        environment = os.environ | {"NUMBA_NUM_THREADS": threads}
        run = subprocess.run(
            command, env=environment, capture_output=True, text=True, check=True, timeout=200
        )
        printed += run.stdout.split()[-2:]
    assert printed == [repr(plugin.get_log_like())] * 4
