"""Does best_fit, from default values, find the maximum and the errors of a random spectrum?

    python -m benchmarks.studies.random_spectra [--cases spectra minuit]

The grammar is an absorber, one to three continua, and up to two lines or edges. Half of the spectra
are fitted jointly with a soft and a hard instrument like NICER and NuSTAR. The case "minuit" also
runs jl.fit() from the default values, on fewer events.
"""

import re
import time
import warnings
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial, reduce
from operator import add, mul

import numpy as np
from astromodels import (
    Blackbody,
    Cutoff_powerlaw,
    Gaussian,
    Model,
    PhAbs,
    PointSource,
    Powerlaw,
    TbAbs,
    clone_model,
)
from scipy import stats
from threeML import DataList, DispersionSpectrumLike, JointLikelihood
from threeML.minimizer.minimization import FitFailed
from threeML.utils.OGIP.response import InstrumentResponse

from benchmarks.studies.fitting import DEC, RA
from benchmarks.studies.trials import command_line, markdown, run_trials
from threeml_ixpe import (
    DiskBlackbody,
    IXPELike,
    IXPEWarning,
    best_fit,
    simulate_observation,
    stokes,
    xspec_model,
)
from threeml_ixpe.fitting.components import short_name
from threeml_ixpe.fitting.newton.climbing import climb
from threeml_ixpe.fitting.newton.minimizer import objective_to_fit
from threeml_ixpe.fitting.newton.profiles import Profile, correlated_with, internal_quantity

BAND_KEV = np.linspace(2, 8, 601)
# IXPE's three DUs count about this many events for each photon / cm^2 in 2-8 keV.
AREA_CM2 = 50.0
EXPOSURE_S = 5e4


def _x(name):
    return partial(xspec_model, name)


def _scattered_disk():
    return xspec_model("thcomp")(xspec_model("diskbb"))


# Each function, and the range from which each of its shapes is drawn: evenly in the logarithm,
# unless it is negative.
ABSORBERS = {
    "TbAbs": (TbAbs, {"NH": (0.1, 8)}),
    "PhAbs": (PhAbs, {"NH": (0.1, 8)}),
    "tbabs": (_x("tbabs"), {"nH": (0.1, 6)}),
    "phabs": (_x("phabs"), {"nH": (0.1, 6)}),
}
THERMAL = {
    "Blackbody": (Blackbody, {"kT": (0.4, 2.2)}),
    "DiskBlackbody": (DiskBlackbody, {"kT": (0.5, 1.8)}),
    "bbodyrad": (_x("bbodyrad"), {"kT": (0.4, 2.2)}),
    "diskbb": (_x("diskbb"), {"Tin": (0.5, 1.8)}),
    "bremss": (_x("bremss"), {"kT": (1.5, 15)}),
}
HARD = {
    "Powerlaw": (Powerlaw, {"index": (-3, -0.8)}),
    "Cutoff_powerlaw": (Cutoff_powerlaw, {"index": (-2, -0.3), "xc": (3, 40)}),
    "powerlaw": (_x("powerlaw"), {"PhoIndex": (1, 3)}),
    "cutoffpl": (_x("cutoffpl"), {"PhoIndex": (0.3, 2), "HighECut": (3, 40)}),
    "nthcomp": (_x("nthcomp"), {"Gamma": (1.5, 2.6), "kT_e": (2.5, 40)}),
    "thcomp(diskbb)": (
        _scattered_disk,
        {"Gamma_tau": (1.6, 2.5), "kT_e": (3, 40), "cov_frac": (0.2, 0.9), "Tin": (0.5, 1.3)},
    ),
}
# An added line gets an equivalent width of 30 to 600 eV; one that absorbs, a fifth of that.
LINES = {
    "Gaussian": (Gaussian, {"mu": (2.4, 7), "sigma": (0.05, 0.4)}),
    "-Gaussian": (Gaussian, {"mu": (2.4, 7), "sigma": (0.08, 0.3)}),
    "gaussian": (_x("gaussian"), {"LineE": (2.4, 7), "Sigma": (0.05, 0.4)}),
    "lorentz": (_x("lorentz"), {"LineE": (2.4, 7), "Width": (0.1, 0.6)}),
}
DIPS = {
    "gabs": (_x("gabs"), {"LineE": (2.4, 7), "Sigma": (0.05, 0.3), "Strength": (0.03, 0.3)}),
    "edge": (_x("edge"), {"edgeE": (2.4, 7.2), "MaxTau": (0.08, 0.8)}),
}
KINDS = ABSORBERS | THERMAL | HARD | LINES | DIPS


def _between(rng, low, high):
    return rng.uniform(low, high) if low < 0 else low * (high / low) ** rng.uniform()


def _named(function, *names):
    return next(own for own in function.parameters.values() if own.static_name in names)


def _scale(function, factor):
    _named(function, "K", "F", "norm").value *= factor


def _model(names, functions, polarization):
    pairs = list(zip(names, functions, strict=True))
    factors = [own for name, own in pairs if name in ABSORBERS | DIPS]
    total = reduce(add, [own for name, own in pairs if name not in ABSORBERS | DIPS])
    spectrum = reduce(mul, [*factors, total])
    model = Model(PointSource("src", RA, DEC, spectrum, polarization=polarization))
    disks = [own for name, own in pairs if name.lower().startswith("diskb")]
    if disks and "nthcomp" in names:
        model.link(
            _named(functions[names.index("nthcomp")], "kT_bb"), _named(disks[0], "kT", "Tin")
        )
    return model


@cache
def _response(low, high, area_cm2, resolution, n_bins):
    """Gaussian redistribution with a 1-sigma width of `resolution` keV at 6 keV."""
    edges = np.geomspace(low, high, n_bins + 1)
    centres = np.sqrt(edges[1:] * edges[:-1])
    shares = np.diff(
        stats.norm.cdf(edges[:, None], centres, resolution * (centres / 6) ** 0.4), axis=0
    )
    area = area_cm2 * np.exp(-0.5 * np.log(centres / np.sqrt(low * high) * 1.3) ** 2 / 0.8**2)
    return shares * area, edges


def other_instruments(truth, rng, exposures_s, n_bins=250):
    """A soft and a hard spectrum, each with a free constant that is truly near 1."""
    plugins = []
    settings = {"soft": (0.4, 11, 1700, 0.06), "hard": (3, 70, 700, 0.17)}
    for (name, own), exposure in zip(settings.items(), exposures_s, strict=True):
        matrix, edges = _response(*own, n_bins)
        response = InstrumentResponse(matrix * rng.uniform(0.92, 1.08), edges, edges)
        np.random.seed(rng.integers(2**31))  # noqa: NPY002  3ML draws from it.
        blank = DispersionSpectrumLike.from_function(
            "blank", Powerlaw(), response, exposure=exposure
        )
        blank.set_model(clone_model(truth))
        drawn = blank.get_simulated_dataset(name).observed_spectrum
        drawn = type(drawn)(
            drawn.counts, drawn.exposure, InstrumentResponse(matrix, edges, edges), is_poisson=True
        )
        plugins.append(partial(_plugin, name, drawn))
    return plugins


def _plugin(name, spectrum):
    plugin = DispersionSpectrumLike(name, spectrum, verbose=False)
    plugin.use_effective_area_correction()
    return plugin


@dataclass(frozen=True)
class Draw:
    """`others` make the other instruments' plugins anew."""

    names: list
    truth: Model
    start: Model
    data: object
    others: list


def draw(rng, most_counts=1e7):
    continua = [
        [rng.choice(list(THERMAL | HARD))],
        [rng.choice(list(THERMAL)), rng.choice(list(HARD))],
        [*rng.choice(list(THERMAL), 2, replace=False), rng.choice(list(HARD)[:-1])],
    ][rng.choice(3, p=[0.3, 0.5, 0.2])]
    features = list(rng.choice(list(LINES | DIPS), rng.choice(3, p=[0.3, 0.45, 0.25])))
    absorbers = [rng.choice(list(ABSORBERS))] * (rng.uniform() < 0.85)
    names = list(map(str, [*absorbers, *continua, *features]))
    functions = [KINDS[name][0]() for name in names]
    for name, function in zip(names, functions, strict=True):
        for parameter, ends in KINDS[name][1].items():
            _named(function, parameter).value = _between(rng, *ends)
    counts = _between(rng, 1e4, most_counts)
    through = functions[0](BAND_KEV) if absorbers else 1.0
    own = functions[len(absorbers) :][: len(continua)]
    for function, share in zip(own, rng.dirichlet([3] * len(own)), strict=True):
        flux = np.trapezoid(function(BAND_KEV) * through, BAND_KEV)
        _scale(function, share * counts / (AREA_CM2 * EXPOSURE_S) / flux)
    for name, line in zip(names, functions, strict=True):
        if name in LINES:
            level = sum(function(_named(line, "mu", "LineE").value) for function in own)
            _scale(line, level * _between(rng, 0.03, 0.6) * (-0.2 if name[0] == "-" else 1))
    truth = _model(names, functions, stokes(*rng.uniform(-0.15, 0.15, 2)))
    start = _model(names, [KINDS[name][0]() for name in names], stokes())
    data = simulate_observation(truth, exposure=EXPOSURE_S, psf="round", rng=rng)
    # About as many counts in each as IXPE has, give or take a factor of 5.
    exposures = EXPOSURE_S * AREA_CM2 / np.array([2000, 300]) * 5 ** rng.uniform(-1, 1, 2)
    others = other_instruments(truth, rng, exposures) if rng.uniform() < 0.5 else []
    return Draw(names, truth, start, data, others)


def analysis_of(case, model):
    plugins = IXPELike("ixpe", case.data), *(make() for make in case.others)
    return JointLikelihood(clone_model(model), DataList(*plugins), record=False)


def objective_of(analysis):
    return objective_to_fit(analysis, list(analysis.likelihood_model.free_parameters.values()))


def error_ratio(analysis, said, rng):
    """For one spectral parameter that no warning names, the profile's error over the quoted one.

    It is that of the side on which they differ more.
    """
    objective, best = objective_of(analysis), -analysis.current_minimum
    values, errors = objective.values(), np.sqrt(np.diag(analysis.covariance_matrix))
    is_inside = (np.abs(objective.bounds - values) > 1.15 * errors).all(axis=0)
    quoted = [
        index
        for index, parameter in enumerate(objective.parameters)
        if ".spectrum." in parameter.path
        and "polarization" not in parameter.path
        and is_inside[index]
        and short_name(parameter.path) not in said
    ]
    if not quoted or "does not describe" in said or "keeps rising" in said:
        return np.nan
    index, ratios = rng.choice(quoted), []
    for side in (-1, 1):
        # In stages, since a straight line can leave a curved valley far behind.
        others, path = objective.without([objective.parameters[index]]), [values]
        shares, sigmas = [0.0], [0.0]
        for share in (0.25, 0.5, 0.85, 1.15, 2.0):
            step = side * share * analysis.covariance_matrix[index] / errors[index]
            onward = (path[-1] - values) * share / shares[-1] if path[1:] else step
            starts = np.array([values + onward, path[-1]])
            starts[:, index] = values[index] + step[index]
            starts = np.clip(starts, *objective.bounds)
            objective.move_to(max(starts, key=objective.log_like))
            height = climb(others, 1e-4, is_rough=True, most_steps=60).log_like
            path.append(objective.values())
            shares.append(share)
            sigmas.append(np.sqrt(2 * max(best - height, 0)))
            if sigmas[-1] > 1:
                break
        ratios.append(np.interp(1, sigmas[-2:], shares[-2:]))
    return max(ratios, key=lambda ratio: abs(ratio - 1))


def interval_ratio(analysis, said, rng):
    """For one end of an interval in a warning, how far the events' own profile reaches, over it."""
    objective = objective_of(analysis)
    ends = [
        (parameter, side, float(found[group]))
        for parameter in objective.parameters
        if (
            found := re.search(rf"{re.escape(short_name(parameter.path))} (\S+) to (\S+)[.;]", said)
        )
        for side, group in ((-1, 1), (1, 2))
    ]
    if not ends:
        return np.nan
    analysis.restore_best_fit()
    parameter, side, given = ends[rng.integers(len(ends))]
    part, covariance = correlated_with(objective, analysis.covariance_matrix, [parameter])
    traced = Profile(part, covariance, internal_quantity(parameter)).end(side, 1.0)
    if parameter.has_transformation():
        traced = parameter.transformation.backward(traced)
    return (traced - parameter.value) / (given - parameter.value or np.nan)


def trial(rng, most_counts=1e7, with_minuit=False):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        case = draw(rng, most_counts)
        if with_minuit:
            reference = analysis_of(case, case.start)
            with suppress(FitFailed, IndexError):
                reference.fit(quiet=True, compute_covariance=False, n_samples=1)
            to_reach = objective_of(reference).log_like()
        else:
            to_reach = climb(
                objective_of(analysis_of(case, case.truth)), 1e-2, is_rough=True
            ).log_like
        analysis = analysis_of(case, case.start)
        caught.clear()
        start = time.process_time()
        best_fit(analysis)
        seconds = time.process_time() - start
        said = " ".join(str(own.message) for own in caught if own.category is IXPEWarning)
        return {
            "names": case.names,
            "events": sum(len(unit.events) for unit in case.data.detectors),
            "is_joint": bool(case.others),
            "gain": -analysis.current_minimum - to_reach,
            "seconds": seconds,
            "said": said,
            "error_ratio": np.nan if with_minuit else error_ratio(analysis, said, rng),
            "interval_ratio": np.nan if with_minuit else interval_ratio(analysis, said, rng),
        }


# Each case's trial, and its number of trials over that of the first.
CASES = {
    "spectra": (trial, 1.0),
    "minuit": (partial(trial, most_counts=1e5, with_minuit=True), 0.1),
}


def main():
    options, rows = command_line(__doc__, "random_spectra", 200, CASES), []
    for name in options.cases:
        run, share = CASES[name]
        table = run_trials(name, run, max(round(share * options.trials), 1), options.output)
        is_short, ratios = table.gain < -0.5, table.error_ratio.dropna()
        ends = table.interval_ratio.dropna()
        rows.append(
            {
                "case": name,
                "within 0.5, or higher": f"{(~is_short).sum()} of {len(table)}",
                "short, with no warning": (is_short & (table.said == "")).sum(),
                "largest shortfall": f"{max(-table.gain.min(), 0):.2f}",
                "errors within 15%": f"{(abs(ratios - 1) < 0.15).sum()} of {len(ratios)}",
                "with profiles": table.said.str.contains("far from Gaussian").sum(),
                "their ends within 15%": f"{(abs(ends - 1) < 0.15).sum()} of {len(ends)}",
                "their ends too near": (ends > 1.15).sum(),
                "still rising": table.said.str.contains("keeps rising").sum(),
                "on a bound": table.said.str.contains("on a bound").sum(),
                "with rivals": table.said.str.contains("nearly as well").sum(),
                "median CPU seconds": f"{table.seconds.median():.1f}",
            }
        )
    print(markdown(rows))


if __name__ == "__main__":
    main()
