"""Does `check_fit` say that a misfit can bias the polarization when it does, and only then?

Each scene is fitted with a steady power law on a point source. The true bias is the distance in q
and u from a fit of the same events with the right model.
"""

import warnings
from functools import partial

import numpy as np
from astromodels import Gaussian, Model, PointSource, Powerlaw, TbAbs

from benchmarks.studies.prior_cuts import log_uniform
from benchmarks.studies.trials import command_line, markdown, run_trials
from threeml_ixpe import (
    IXPELike,
    IXPEWarning,
    best_fit,
    check_fit,
    polarization_summary,
    simulate_observation,
    stokes,
)
from threeml_ixpe.fitting.best_fit import joint_likelihood


def source(spectrum, q, name="src", north=0.0):
    return PointSource(name, 180.0, 30 + north / 3600, spectrum, polarization=stokes(q))


def absorbed(rng, norm, q):
    spectrum = TbAbs(NH=log_uniform(rng, 0.3, 10)) * Powerlaw(K=norm)
    spectrum.NH_1.fix = True
    return Model(source(spectrum, q))


def with_line(rng, norm, q):
    line = Gaussian(F=norm * log_uniform(rng, 0.003, 0.1), mu=rng.uniform(2.5, 7), sigma=0.15)
    line.F.fix = line.mu.fix = line.sigma.fix = True
    return Model(source(Powerlaw(K=norm) + line, q))


def with_neighbour(rng, norm, q):
    spectrum = Powerlaw(K=norm * log_uniform(rng, 0.003, 0.3))
    other = source(spectrum, rng.uniform(-0.5, 0.5), "other", log_uniform(rng, 35, 170))
    for parameter in Model(other).free_parameters.values():
        parameter.fix = True
    return Model(source(Powerlaw(K=norm), q), other)


SCENES = {"absorption": absorbed, "a line": with_line, "a neighbour": with_neighbour}


def trial(rng, scene):
    truth = scene(rng, log_uniform(rng, 0.02, 2), log_uniform(rng, 0.02, 0.5))
    data = simulate_observation(truth, detectors=[1], psf="round", misclassification=None, rng=rng)
    plain = Model(source(Powerlaw(), 0.0))
    analyses = [
        best_fit(joint_likelihood(model, IXPELike("ixpe", data))) for model in (truth, plain)
    ]
    right, wrong = (polarization_summary(analysis)["src"] for analysis in analyses)
    check = check_fit(analyses[1])
    return {
        "bias": np.hypot(wrong.q - right.q, wrong.u - right.u) / wrong.q_error,
        "failed": not check.passed,
        "flagged": check.can_bias_polarization,
    }


def main():
    options, rows = command_line(__doc__, "verdict", 60), []
    warnings.simplefilter("ignore", IXPEWarning)
    for name, scene in SCENES.items():
        table = run_trials(name, partial(trial, scene=scene), options.trials, options.output)
        row = {"left out of the model": name}
        for low, high in ((0, 0.25), (0.25, 1), (1, np.inf)):
            part = table[table["bias"].between(low, high)]
            label = f"bias over {low} sigma" if high > 1 else f"bias {low} to {high} sigma"
            row[label] = f"{len(part)}, {part['failed'].sum():.0f}, {part['flagged'].sum():.0f}"
        rows.append(row)
    print(markdown(rows))


if __name__ == "__main__":
    main()
