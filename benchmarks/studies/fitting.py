"""The power-law source that the studies fit, and what they record of a fit."""

import warnings
from dataclasses import dataclass

import numpy as np
from astromodels import IndependentVariable, Model, PointSource, Powerlaw
from threeML import DataList, JointLikelihood

from threeml_ixpe import stokes, tabulated_profile

RA, DEC = 186.657, -62.770
QUANTITIES = ("q", "u", "flux", "index")
# The standard deviation of the events' own modulation factors, over sqrt(m (1 - m)).
MODULATION_SCATTER = 0.4
_ENERGIES_KEV = np.geomspace(2, 8, 401)
_PHASES = np.arange(20) / 20


def spin_phase(time):
    """Cycles of a 20 Hz pulsar."""
    return (time - 226e6) * 20.0


@dataclass(frozen=True)
class Source:
    """`norm` is photons / (keV s cm^2) at 1 keV, and `index` the photon index."""

    norm: float
    index: float
    q: float
    u: float
    pulsed: bool = False

    @property
    def flux(self):
        """keV / (s cm^2) in 2-8 keV."""
        return self.norm * np.trapezoid(_ENERGIES_KEV ** (1 - self.index), _ENERGIES_KEV)

    def model(self):
        spectrum = Powerlaw(K=self.norm, index=-self.index)
        model = Model(PointSource("src", RA, DEC, spectrum, polarization=stokes(self.q, self.u)))
        if self.pulsed:
            model.add_independent_variable(phase := IndependentVariable("phase", 0.0, ""))
            shape = 1 + 0.8 * np.cos(2 * np.pi * _PHASES)
            model.link(spectrum.K, phase, tabulated_profile(_PHASES, shape, scale=self.norm))
        return model

    def start_model(self):
        """Away from the truth, so that a fit that does not move cannot pass."""
        return Source(1.5 * self.norm, self.index + 0.3, 0.0, 0.0, self.pulsed).model()


def fit(model, plugin):
    """A finished 3ML fit."""
    np.random.seed(0)  # noqa: NPY002 - 3ML samples its errors from the global generator
    likelihood = JointLikelihood(model, DataList(plugin))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*samples have been thrown away")
        likelihood.fit(quiet=True)
    return likelihood


def recorded(likelihood):
    """q, u, flux and index with their errors, from Minuit's covariance."""
    # The source's parameters come first: log10 of its norm, its slope, q and u.
    parameters = list(likelihood.likelihood_model.free_parameters.values())
    norm, slope, q, u = (parameter.value for parameter in parameters[:4])
    covariance = likelihood.covariance_matrix[:4, :4]
    source = Source(norm, -slope, q, u)
    by_slope = (Source(norm, -slope - 1e-5, q, u).flux - source.flux) / 1e-5
    gradient = np.array([np.log(10) * source.flux, by_slope, 0, 0])
    variances = [
        covariance[2, 2],
        covariance[3, 3],
        gradient @ covariance @ gradient,
        covariance[1, 1],
    ]
    record = {name: getattr(source, name) for name in QUANTITIES}
    record |= {f"{name}_error": np.sqrt(v) for name, v in zip(QUANTITIES, variances, strict=True)}
    counts = likelihood.data_list["ixpe"].expected_counts()["src.main"]
    return record | {"qu_covariance": covariance[2, 3], "source_counts": counts}


def pulls(table, source, name):
    """(fitted - true) / reported error, for each trial."""
    return ((table[name] - getattr(source, name)) / table[f"{name}_error"]).to_numpy()
