"""Flares, wings, dead time, leakage and an uneven background: are the fits right under them?

    python -m benchmarks.studies.telescope [--cases flares quiet] [--trials 300]

plugin_tests/altered.py puts each effect into the events, by a law other than the one that is
fitted. Each draw is fitted with the defaults, and again with the piece switched off.
"""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np
from astromodels import ExtendedSource, Gaussian_on_sphere, Model, Powerlaw

from benchmarks.studies.trials import command_line, markdown, mean_text, run_trials
from plugin_tests import altered
from plugin_tests.builders import DEC, RA, disk, point_model, with_added
from threeml_ixpe import (
    IXPELike,
    IXPEWarning,
    best_fit,
    polarization_summary,
    quiet_times,
    radial_stokes,
    simulate_observation,
)
from threeml_ixpe.fitting.best_fit import joint_likelihood

UNTAGGED = {"psf": "round", "particle_rate": 0, "misclassification": None}
EXACT = {"wings": False, "leakage": 1.05, "uneven_background": False, "solar_background": False}
# The flux in 2-8 keV of E^-2.
ERG_PER_NORM = 1.602177e-9 * np.log(4)
QUANTITIES = ("q", "u", "flux", "index")
START_S = 226e6
# q, u and the norm of the faint nebula.
FAINT = 0.15, -0.1, 8e-3


def measured(data, model, truth, prepare=None, **options):
    """The pulls and errors of one fit. `truth` holds q, u and the norm of an E^-2 spectrum."""
    plugin = IXPELike("ixpe", data, **options)
    if prepare:
        prepare(plugin)
    analysis = best_fit(joint_likelihood(model, plugin))
    (result,) = polarization_summary(analysis).values()
    (index,) = (path for path in model.free_parameters if path.endswith("index"))
    row = list(analysis.minimizer.parameters).index(index)
    errors = result.q_error, result.u_error, result.flux_error
    errors += (analysis.covariance_matrix[row, row] ** 0.5,)
    offsets = np.subtract(
        [result.q, result.u, result.flux], np.multiply(truth, [1, 1, ERG_PER_NORM])
    )
    pulls = np.r_[offsets, -2 - model[index].value] / errors
    return {
        "pulls": list(pulls),
        "errors": list(errors),
        "solar": "solar" in plugin.expected_counts(),
    }


def nebula(norm=1e-2, q=0.0, u=0.0):
    return Model(disk(radius=120, norm=norm, q=q, u=u))


def faint_nebula(rng, exposure):
    """Through a calibration that is drawn from the priors, and that the fit is not told."""
    wings, leakage, rise = (
        rng.normal([1, 0], [0.2, 0.06]),
        rng.normal(1.05, 0.12),
        rng.normal(0, 0.1),
    )
    options = UNTAGGED | {"wings": tuple(wings), "leakage": leakage, "background_gradient": rise}
    data = simulate_observation(nebula(FAINT[2], *FAINT[:2]), exposure=exposure, rng=rng, **options)
    nominal = {"SIMWING": 1.0, "SIMWINGE": 0.0, "SIMLEAKA": 1.05, "SIMGRAD": 0.0}
    return altered.each_unit(data, lambda unit: replace(unit, header={**unit.header, **nominal}))


def flares(rng, exposure=1e5, compared=False):
    """A faint nebula. Half of the draws have a housekeeping file."""
    data = faint_nebula(rng, exposure)
    data = altered.with_solar(data, altered.flare_curve(data, rng), rng)
    if rng.random() < 0.5:
        data = replace(data, eclipses=altered.eclipses_of(data))
    fit = partial(measured, data, truth=FAINT)
    fits = {"defaults": fit(nebula())}
    if compared:
        fits["off"] = fit(nebula(), solar_background=False)
        for limit in (0.2, 0.7, 2):
            cut = quiet_times(data, limit=limit)
            fits[f"cut at {limit}"] = fit(nebula(), time_ranges=cut, solar_background=False)
    return fits


def glow(rng, exposure=1e6):
    """The same with no flare to cut, and no housekeeping file."""
    truth = 0.0, 0.0, 6e-3
    data = simulate_observation(nebula(6e-3), exposure=exposure, rng=rng, **UNTAGGED)
    data = altered.with_solar(data, altered.flare_curve(data, rng, per_day=0, glow=0.8), rng)
    fit = partial(measured, data, truth=truth)
    return {"defaults": fit(nebula()), "off": fit(nebula(), solar_background=False)}


def quiet(rng, exposure=1e5):
    """The nebula with no solar background."""
    return {"defaults": measured(faint_nebula(rng, exposure), nebula(), FAINT)}


def point(rng, exposure=1e5):
    """A quiet, steady point source, for what the defaults cost."""
    truth = 0.15, -0.1, 3e-3
    model = point_model(norm=3e-3, q=0.15, u=-0.1)
    data = simulate_observation(model, exposure=exposure, rng=rng, **UNTAGGED)
    fit = partial(measured, data, truth=truth)
    return {"defaults": fit(point_model()), "off": fit(point_model(), **EXACT)}


def on_background(source, rng, alter=lambda data: data, rate=1e-3):
    options = {"exposure": source.detectors[0].live_time_s, "pointing": (RA, DEC), "rng": rng}
    background = alter(simulate_observation(Model(), background_rate=rate, **options, **UNTAGGED))
    return with_added(source, [unit.events for unit in background.detectors])


def wings(rng, exposure=3e5):
    """500,000 counts of a point source."""
    truth, model = (0.2, 0.0, 0.1), point_model(norm=0.1, q=0.2)
    source = simulate_observation(model, exposure=exposure, background_rate=0, rng=rng, **UNTAGGED)
    data = on_background(altered.with_scattering(source, rng), rng)
    fit = partial(measured, data, truth=truth)
    return {"defaults": fit(point_model()), "off": fit(point_model(), wings=False)}


def gradient(rng, exposure=1e6):
    """The nebula on a background that rises toward the edge, and is softer on DU2."""

    def alter(background):
        return altered.with_soft_excess(altered.with_edge_rise(background, rng), rng)

    source = simulate_observation(
        nebula(6e-3), exposure=exposure, background_rate=0, rng=rng, **UNTAGGED
    )
    fit = partial(measured, on_background(source, rng, alter, 1.5e-3), truth=(0, 0, 6e-3))
    return {"defaults": fit(nebula()), "off": fit(nebula(), uneven_background=False)}


def compact_nebula(norm=0.3):
    shape = Gaussian_on_sphere(lon0=RA, lat0=DEC, sigma=15 / 3600)
    shape.lon0.fix = shape.lat0.fix = shape.sigma.fix = True
    pattern = radial_stokes((RA, DEC))
    return Model(ExtendedSource("s", shape, Powerlaw(K=norm, index=-2), polarization=pattern))


def leakage(rng, exposure=1e6):
    """The radial q of a compact nebula whose leakage is 20% above the table's."""
    data = simulate_observation(
        compact_nebula(), exposure=exposure, leakage="exact", rng=rng, **UNTAGGED
    )
    data = altered.with_more_leakage(data, rng, 0.2)
    data = altered.each_unit(data, lambda u: replace(u, header={**u.header, "SIMLEAKA": 1.05}))
    fit = partial(measured, data, truth=(0, 0, 0.3), prepare=lambda ixpe: ixpe.fix_psf_blur(1.2))
    return {"defaults": fit(compact_nebula()), "off": fit(compact_nebula(), leakage=1.0)}


def burst(rng, exposure=2e4):
    """A minute at 4 Crab, which holds 40% of the counts. The header understates the dead time."""
    data = simulate_observation(point_model(norm=0.3), exposure=exposure, rng=rng, **UNTAGGED)
    length_s = 0.003 * exposure
    data = altered.with_times(
        data, lambda x: np.interp(x, [0, 0.4, 1], [0, length_s, exposure]), rng
    )
    data = altered.with_dead_time(data, rng, stated_s=0.9e-3)
    ranges = START_S, START_S + length_s
    fit = partial(measured, data, truth=(0, 0, 0.3 * 0.4 / 0.003), time_ranges=ranges)
    return {"defaults": fit(point_model()), "off": fit(point_model(), dead_time=False)}


def variable(rng, exposure=1e5):
    """A faint point source whose flux swings by a factor of 100, on a high background."""
    truth, model = (0.3, 0.0, 1.5e-3), point_model(norm=1.5e-3, q=0.3)
    source = simulate_observation(model, exposure=exposure, background_rate=0, rng=rng, **UNTAGGED)
    seconds = np.linspace(0, exposure, 2001)
    noise = np.convolve(rng.normal(size=2100), np.hanning(100), "valid")
    sums = np.r_[0, np.cumsum(np.exp(1.5 * noise[:2000] / noise.std()))]
    source = altered.with_times(source, lambda x: np.interp(x * sums[-1], sums, seconds), rng)
    fit = partial(measured, on_background(source, rng, rate=1e-2), truth=truth)
    return {"defaults": fit(point_model(), variable_sources="src"), "off": fit(point_model())}


# Each case's trial, and its number of trials over that of the first two.
CASES = {
    "flares": (flares, 1.0),
    "quiet": (quiet, 1.0),
    "flares_compared": (partial(flares, compared=True), 0.1),
    "glow": (glow, 0.04),
    "point": (point, 0.1),
    "wings": (wings, 0.1),
    "gradient": (gradient, 0.04),
    "leakage": (leakage, 0.05),
    "burst": (burst, 0.05),
    "variable": (variable, 0.2),
}


def rows_of(case, table):
    reference = np.array([fit["errors"] for fit in table["defaults"]])
    for label in table:
        pulls, errors = (
            np.array([fit[part] for fit in table[label]]) for part in ("pulls", "errors")
        )
        row = {"case": case, "fit": label, "trials": len(table)}
        for name, own in zip(QUANTITIES, pulls.T, strict=True):
            row[name] = mean_text(own) + f"; {own.std(ddof=1):.2f}" * (len(own) >= 50)
        row["error of q and u"] = f"{np.mean(errors[:, :2] / reference[:, :2]):.3f}"
        yield row | {"solar found": sum(fit["solar"] for fit in table[label])}


def main():
    options, rows = command_line(__doc__, "telescope", 300, CASES), []
    warnings.simplefilter("ignore", IXPEWarning)
    for case in options.cases:
        trial, share = CASES[case]
        count = max(round(share * options.trials), 3)
        rows += rows_of(case, run_trials(case, trial, count, options.output))
    print(markdown(rows))


if __name__ == "__main__":
    main()
