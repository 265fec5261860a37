"""The search for a spin, and the rotating vector in bins: false alarms, errors and sensitivity.

    python -m benchmarks.studies.pulsars [--cases noise errors exposure geometry unpulsed]

The first two use times alone, with IXPE's gaps and random weights. "exposure" compares the weights
with the best aperture, for a pulsar under ten times its counts of background.
"""

import warnings
from dataclasses import replace
from functools import partial

import numpy as np
from astromodels import IndependentVariable, Model, PointSource, Powerlaw
from threeML import DataList, JointLikelihood

from benchmarks.studies.fitting import DEC, RA
from benchmarks.studies.trials import command_line, run_trials
from threeml_ixpe import (
    BinnedPolarization,
    Ephemeris,
    IXPELike,
    best_fit,
    event_probabilities,
    fit_rotating_vector,
    simulate_observation,
    tabulated_profile,
)
from threeml_ixpe.data.periodicity import Grid
from threeml_ixpe.results.polarimetry.inference import from_gaussian
from threeml_ixpe.results.polarimetry.intervals import ONE_SIGMA

SPIN = Ephemeris(7.3, [-4e-11], epoch=226e6)
GEOMETRY = {"inclination": 60.0, "obliquity": 35.0, "spin_angle": -50.0, "phase0": 0.8}


def _best(rng, amplitude):
    times = rng.uniform(-5e4, 5e4, 6000)
    turns = (1.0001 + 1e-11 * times) * times
    shape = np.cos(2 * np.pi * turns) + 0.6 * np.sin(4 * np.pi * turns)
    times = times[(times % 5796 < 3500) & (rng.uniform(0, 2, 6000) < 1 + amplitude * shape)]
    grid = Grid(times, rng.uniform(size=len(times)), (0.995, 1.005), (-1e-9, 1e-9), 2)
    return grid, max(map(grid.refined, grid.scan(int)[0][:4]))


def noise(rng):
    grid, best = _best(rng, 0.0)
    return {"chance": np.exp(grid.log_false_alarm(best.score))}


def errors(rng):
    grid, best = _best(rng, 0.45)
    misses = best.frequency - 1.0001, best.derivative - 2e-11
    return dict(
        zip(
            ("frequency", "derivative"),
            misses / np.sqrt(np.diag(grid.covariance(best))),
            strict=True,
        )
    )


def pulsar(norm, amplitude, polarization=None):
    spectrum, phases = Powerlaw(K=norm, index=-1.5), np.arange(64) / 64
    model = Model(PointSource("pulsar", RA, DEC, spectrum, polarization=polarization))
    if amplitude:
        model.add_independent_variable(IndependentVariable("phase", 0.0, ""))
        pulse = 1 + amplitude * np.cos(2 * np.pi * phases)
        model.link(spectrum.K, model.phase, tabulated_profile(phases, pulse, scale=norm))
    return model


def exposure(rng):
    """Z^2 grows in proportion to the exposure, so its ratio is that of the exposures needed."""
    data = simulate_observation(pulsar(6e-4, 0.8), exposure=1e6, phase=SPIN, rng=rng)
    plugin = IXPELike("ixpe", data)
    table = event_probabilities(best_fit(JointLikelihood(pulsar(1e-3, 0), DataList(plugin))))
    units = [data.detectors[number - 1].events for number in (1, 2, 3)]
    radii = np.concatenate(
        [
            np.hypot(own.east, own.north)[table["row"][table["detector"] == number]]
            for number, own in enumerate(units, 1)
        ]
    )
    waves, weights = np.cos(2 * np.pi * SPIN(table["time"])), np.array(table["pulsar.main"])

    def power(own):
        return 2 * (own @ waves) ** 2 / (own @ own)

    row = {"background": len(table) / weights.sum() - 1, "weighted": power(weights)}
    return row | {f"r{radius}": power(1.0 * (radii < radius)) for radius in range(10, 65, 5)}


def drawn_bins(rng, error=0.02, unpulsed=(0.0, 0.0), count=12):
    """Bins around the formula of Poutanen 2020, with a degree and a flux that vary."""
    i, t, spin = np.radians([GEOMETRY[name] for name in ("inclination", "obliquity", "spin_angle")])
    edges = np.arange(count + 1) / count
    phases = edges[:-1, None] + (np.arange(50) + 0.5) / 50 / count
    x = 2 * np.pi * (phases - GEOMETRY["phase0"])
    along = np.sin(i) * np.cos(t) - np.cos(i) * np.sin(t) * np.cos(x)
    turned = np.exp(2j * (spin + np.arctan(-np.sin(t) * np.sin(x) / along))).mean(axis=1)
    fluxes, degrees = (
        1 + 0.5 * np.cos(2 * np.pi * edges[:-1]),
        0.2 + 0.1 * np.sin(4 * np.pi * edges[:-1]),
    )
    true = degrees * turned + complex(*unpulsed) / fluxes
    results = []
    for stokes, flux in zip(true, fluxes, strict=True):
        q, u = rng.normal([stokes.real, stokes.imag], error)
        result = from_gaussian("pulsar.main", q, u, error**2 * np.eye(2), ONE_SIGMA)
        results.append(replace(result, flux=1e-10 * flux, flux_error=1e-12))
    bins = np.c_[edges[:-1], edges[1:]]
    return BinnedPolarization("phase", bins, ONE_SIGMA, {"pulsar.main": tuple(results)}), degrees


def geometry(rng, unpulsed=False):
    steady = (0.05, -0.08) if unpulsed else (0.0, 0.0)
    with warnings.catch_warnings(action="ignore"):
        fit = fit_rotating_vector(drawn_bins(rng, 0.01, steady)[0], unpulsed=unpulsed)
    truths = zip(fit.parameters.items(), [*GEOMETRY.values(), *steady], strict=False)
    covered = {name: own.interval[0] <= truth <= own.interval[1] for (name, own), truth in truths}
    return covered | {"chi2_per_dof": fit.chi2 / fit.dof, "has_rival": bool(fit.notes)}


# Each case's trial, and its number of trials over that of the first.
CASES = {
    "noise": (noise, 1.0),
    "errors": (errors, 0.3),
    "exposure": (exposure, 0.01),
    "geometry": (geometry, 0.1),
    "unpulsed": (partial(geometry, unpulsed=True), 0.1),
}


def main():
    options = command_line(__doc__, "pulsars", 1000, CASES)
    for name in options.cases:
        run, share = CASES[name]
        table = run_trials(name, run, max(round(share * options.trials), 2), options.output)
        print(f"{name}, {len(table)} trials")
        if name == "noise":
            print({level: (table.chance < level).mean() for level in (0.1, 0.01, 0.001)})
        else:
            print(table.astype(float).agg(["mean", "std"]).round(3).to_string())


if __name__ == "__main__":
    main()
