"""The bias that the energy dispersion gives estimators which take mu at the measured energy.

    python -m benchmarks.studies.dispersion

A bright, 80% polarized power law with no background. The table gives the measured over the true
degree in 2-8 keV and, in brackets, what folding the spectrum through the response predicts.
"""

from functools import partial

import numpy as np

from benchmarks.studies.fitting import Source, fit, recorded
from benchmarks.studies.trials import command_line, markdown, run_trials
from threeml_ixpe import Aperture, IXPELike, simulate_observation
from threeml_ixpe.data.events import channel_energy_kev
from threeml_ixpe.instrument.response import load_responses

DEGREE = 0.8
# Each photon index, with a norm that gives about 50 counts a second. A rising spectrum stands for
# a heavily absorbed one.
NORMS = {-1: 0.08, 1: 1.0, 2: 3.0, 3: 7.5}


def predicted(response, index):
    """Measured over true degree, for the three estimators."""
    energies = channel_energy_kev(np.arange(50, 200))
    photons = response.energies_kev**-index
    counts, modulated = (
        (photons * area) @ response.redistribution[:, 50:200]
        for area in (response.area_cm2, response.modulated_area_cm2)
    )
    mu = response.modulation_factor(energies)
    weights = (
        np.ones(len(mu)),
        1 / np.interp(energies, response.energies_kev, response.area_cm2),
        mu**2,
    )
    return [each @ (modulated / mu) / (each @ counts) for each in weights]


def trial(index, rng, exposure=3e4):
    """For each method: measured over true degree, its error, and the prediction."""
    source = Source(NORMS[index], index, DEGREE, 0.0)
    clean = {"background_rate": 0, "particle_rate": 0, "misclassification": None}
    observation = simulate_observation(
        source.model(), exposure=exposure, psf="caldb", rng=rng, **clean
    )
    aperture = Aperture(observation)
    estimates = {
        "PCUBE": aperture.pcube(),
        "PCUBE, acceptance corrected": aperture.pcube(acceptance_correction=True),
        "MLE (Eq. 3)": aperture.mle(event_modulation=False),
    }
    expected = np.mean([predicted(each, index) for each in load_responses(observation)], axis=0)
    record = {
        name: [each.q / DEGREE, each.q_error / DEGREE, ratio]
        for (name, each), ratio in zip(estimates.items(), expected, strict=True)
    }
    plugin = IXPELike("ixpe", observation, radius=60, background=False, event_modulation=False)
    fitted = recorded(fit(source.start_model(), plugin))
    return record | {"IXPELike": [fitted["q"] / DEGREE, fitted["q_error"] / DEGREE, 1.0]}


def main():
    options = command_line(__doc__, "dispersion", 2)
    rows = []
    for index in NORMS:
        table = run_trials(f"index{index:+}", partial(trial, index), options.trials, options.output)
        rows.append({"photon index": index})
        for name in table:
            ratio, error, expected = np.mean(list(table[name]), axis=0)
            rows[-1][name] = f"{ratio:.3f} ± {error / len(table) ** 0.5:.3f} ({expected:.3f})"
    print(markdown(rows))


if __name__ == "__main__":
    main()
