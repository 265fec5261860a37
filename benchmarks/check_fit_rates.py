"""How often `check_fit` fails a right model, and how often it catches a missing source.

Usage: python benchmarks/check_fit_rates.py [RIGHT_FITS [WRONG_FITS]]
"""

import sys

import numpy as np
from astromodels import Model, PointSource, Powerlaw
from scipy import stats
from threeML import DataList, JointLikelihood

from threeml_ixpe import IXPELike, check_fit, simulate_observation, stokes
from threeml_ixpe.log_filters import without_chatter


def target():
    return PointSource("src", 180, 30, Powerlaw(K=0.05, index=-2), polarization=stokes(0.2, 0))


def checked(truth, seed):
    observation = simulate_observation(truth, detectors=[1], psf="caldb", rng=seed)
    plugin = IXPELike("ixpe", observation, radius=130)
    JointLikelihood(Model(target()), DataList(plugin)).fit(quiet=True, n_samples=100)
    return check_fit(plugin)


def main(n_right=300, n_wrong=20):
    right = [checked(Model(target()), seed) for seed in range(n_right)]
    print(f"A right model fails {sum(not each.passed for each in right)} of {n_right} times.")
    for name in [name for name in right[0] if name != "parameters"]:
        p_values = np.array([each[name].p_value for each in right])
        uniform = stats.kstest(p_values, "uniform").pvalue
        print(
            f"  {name:8} p < 0.05 in {np.mean(p_values < 0.05):.1%}; uniform at p = {uniform:.2f}"
        )
    for share in (0.005, 0.01):
        wrong = []
        for seed in range(n_wrong):
            other = PointSource("other", 180, 30 + 90 / 3600, Powerlaw(K=0.05 * share, index=-2))
            wrong.append(checked(Model(target(), other), n_right + seed))
        caught = sum(not each.passed for each in wrong)
        print(f"A missing source of {share:.1%} of the flux is caught {caught} of {n_wrong} times.")


if __name__ == "__main__":
    with without_chatter():
        main(*map(int, sys.argv[1:]))
