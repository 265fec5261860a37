"""The instrument's nuisance parameters, and the instrument at their current values.

Each DU's effective area, gain and pointing offsets, and the PSF's blur, are off until asked for.
The wings, the leakage and the background's gradient are fitted under priors.
"""

from collections.abc import Mapping, Sequence
from functools import cache, cached_property, lru_cache
from typing import TypeAlias

import numpy as np
from astromodels import Gaussian, Parameter, Uniform_prior
from astromodels.functions.function import Function
from scipy.interpolate import CubicSpline

from threeml_ixpe.data.events import CHANNEL_WIDTH_KEV, N_CHANNELS
from threeml_ixpe.instrument.calibration import GRADIENT_KEY, LEAKAGE_KEY, Prior, wing_excess
from threeml_ixpe.instrument.psf import Wings
from threeml_ixpe.likelihood.dataset import Dataset
from threeml_ixpe.likelihood.imaging import MAX_BLUR_ARCSEC
from threeml_ixpe.likelihood.sum_kernels import SLOPE_STEP
from threeml_ixpe.model.dependencies import Dependencies
from threeml_ixpe.private_api import set_prior
from threeml_ixpe.typing import Array

#: By short key, such as "blur".
Parameters: TypeAlias = Mapping[str, Parameter]
#: Blur, and the offsets toward east and north, in arcsec.
Optics: TypeAlias = tuple[float, float, float]
#: Measured keV = slope * nominal keV + offset.
Gain: TypeAlias = tuple[float, float]

NO_GAIN: Gain = (1.0, 0.0)
_EDGES_KEV = np.arange(N_CHANNELS + 1) * CHANNEL_WIDTH_KEV
BLUR_KEY = "blur"
MAX_OFFSET_ARCSEC = 120.0


def make_parameter(
    value: float, bounds: tuple[float | None, float | None], description: str, free: bool
) -> Parameter:
    """A parameter, yet unnamed, and with no prior, which is slow to make.

    It has no transformation, since astromodels does not save one with an external parameter.
    """
    return Parameter("unnamed", value, *bounds, desc=description, free=free)


def with_prior(parameter: Parameter) -> Parameter:
    """The same one, given the default prior if it has none."""
    (low, high), value = parameter.bounds, parameter.value
    if parameter.has_prior():
        return parameter
    if low is not None and high is not None:
        set_prior(parameter, _uniform_prior(low, high))
    else:
        set_prior(parameter, Gaussian(mu=value, sigma=10 * max(abs(value), 1.0)))
    return parameter


@lru_cache(256)
def _uniform_prior(low: float, high: float) -> Function:
    """Users get only copies of these parameters, so they can share it."""
    return Uniform_prior(lower_bound=low, upper_bound=high)


def parameters_under(priors: Mapping[str, Prior]) -> dict[str, Parameter]:
    """A free one for each prior."""
    made = {}
    for key, prior in priors.items():
        # Not from exactly zero, around which 3ML's samplers cannot scatter their walkers.
        start = prior.mean or prior.sigma / 50
        made[key] = make_parameter(start, prior.bounds, prior.description, True)
        made[key].delta = prior.sigma / 5
    return made


def area_key(number: int) -> str:
    """The key of a DU's effective-area correction."""
    return f"cons_du{number}"


def offset_keys(number: int) -> tuple[str, str]:
    """The keys of a DU's offsets toward east and north."""
    return f"offset_east_du{number}", f"offset_north_du{number}"


def gain_keys(number: int) -> tuple[str, str]:
    """The keys of a DU's gain: its slope, and its offset in keV."""
    return f"gain_slope_du{number}", f"gain_offset_du{number}"


@cache
def correction_parameters(numbers: tuple[int, ...]) -> Parameters:
    """Those of some DUs that are off until asked for, fixed at no correction. Use only copies."""
    made = {BLUR_KEY: make_parameter(0.0, (0, MAX_BLUR_ARCSEC), "PSF blur, sigma in arcsec", False)}
    for number in numbers:
        made[area_key(number)] = make_parameter(1.0, (0.8, 1.2), "effective-area factor", False)
        slope, offset = gain_keys(number)
        made[slope] = make_parameter(1.0, (0.8, 1.2), "measured over nominal energy", False)
        made[offset] = make_parameter(0.0, (-0.5, 0.5), "added to the measured keV", False)
        for key in offset_keys(number):
            bounds = (-MAX_OFFSET_ARCSEC, MAX_OFFSET_ARCSEC)
            made[key] = make_parameter(0.0, bounds, "image minus model, in arcsec", False)
    return made


def optics_keys(numbers: Sequence[int]) -> list[str]:
    """The keys of the parameters that change the images."""
    return [BLUR_KEY, *(key for number in numbers for key in offset_keys(number))]


class ShiftableRmf:
    """An RMF whose cumulative sum is a cubic spline, so that ln L is smooth in the gain."""

    def __init__(self, redistribution: Array) -> None:
        below = np.cumsum(np.pad(redistribution.T, ((1, 0), (0, 0))), axis=0, dtype=float)
        self._below = CubicSpline(_EDGES_KEV, below)

    def at(self, gain: Gain, channels: range = range(N_CHANNELS)) -> Array:
        """Shape (channels, energies)."""
        nominal = (_EDGES_KEV[channels.start : channels.stop + 1] - gain[1]) / gain[0]
        return np.maximum(np.diff(self._below(np.clip(nominal, 0, _EDGES_KEV[-1])), axis=0), 0)


class Corrections:
    """A dataset's instrument, as of the last `update`.

    Attributes
    ----------
    values : dict
        Of all nuisance parameters, by key.
    optics, gains : list
        Of each DU.
    area_factors : ndarray, shape (detectors,)
    rmfs : list of ndarray, shape (detectors, channels, energies)
        At those gains: the plain one, and with W_MOM the weighted one.
    departures : ndarray, shape (3, bins)
        From the nominal telescope: the wings' excess, the leakage's, and the gradient.
    source_scales, flat_scales : ndarray
        The same, as `Images.scales`.
    wing_totals : ndarray, shape (detectors,)
        `Wings.total`; zero if the wings are not fitted.
    """

    def __init__(self, dataset: Dataset, nuisance: Parameters) -> None:
        self.dataset, self.nuisance = dataset, dict(nuisance)
        self._read_state = Dependencies(nuisance.values()).state
        self._state: list[float] | None = None
        numbers = dataset.detector_numbers
        self._keys = [(area_key(n), *gain_keys(n), *offset_keys(n)) for n in numbers]
        self.gains: list[Gain] = []
        self._calibration: list[float] | None = None
        self.wing_totals = np.zeros(len(numbers))
        if dataset.has_wings:
            # In whole steps, so that the slopes of the events in the core are exact.
            totals = np.array([Wings(telescope.psf).total for telescope in dataset.telescopes])
            self.wing_totals = np.round(totals / SLOPE_STEP) * SLOPE_STEP
        self.update()

    def update(self) -> bool:
        """Follow the parameters, and say whether any has changed."""
        if (state := self._read_state()) == self._state:
            return False
        self._state = None
        values = self.values = {key: float(own.value) for key, own in self.nuisance.items()}
        by_detector = [[values[key] for key in keys] for keys in self._keys]
        self.area_factors = np.array([area for area, *_ in by_detector])
        self.optics = [(values[BLUR_KEY], east, north) for *_, east, north in by_detector]
        if (gains := [(slope, offset) for _, slope, offset, _, _ in by_detector]) != self.gains:
            self.gains, self.rmfs = gains, self._rmfs(gains)
        calibration = [values[key] for key in self.dataset.telescopes[0].priors]
        if calibration != self._calibration:
            self._calibrate()
            self._calibration = calibration
        self._state = state
        return True

    def _calibrate(self) -> None:
        dataset, values = self.dataset, self.values
        priors, ones = dataset.telescopes[0].priors, np.ones(dataset.selected.shape)
        wings = wing_excess(values, dataset.energies_kev) * ones
        core = 1 - wings * self.wing_totals[:, None]
        leakage = values[LEAKAGE_KEY] / priors[LEAKAGE_KEY].mean if LEAKAGE_KEY in priors else 1.0
        gradient = values.get(GRADIENT_KEY, 0.0) * ones
        self.departures = np.reshape([wings, core * (leakage - 1), gradient], (3, -1))
        self.source_scales = np.stack([core, core * leakage, wings], axis=-1)
        self.flat_scales = np.stack([ones, ones, gradient], axis=-1)

    def _rmfs(self, gains: list[Gain]) -> list[Array]:
        dataset = self.dataset
        if all(gain == NO_GAIN for gain in gains):
            weighted = [] if dataset.weighting is None else [dataset.weighting.redistribution]
            return [dataset.redistribution, *weighted]
        channels = dataset.selected.cuts.channels
        return [
            np.array([rmf.at(gain, channels) for rmf, gain in zip(rmfs, gains, strict=True)])
            for rmfs in self._shiftable
        ]

    @cached_property
    def _shiftable(self) -> list[list[ShiftableRmf]]:
        plain = [telescope.response.redistribution for telescope in self.dataset.telescopes]
        kinds = [plain]
        if (modulation := self.dataset.weight_modulation) is not None:
            pairs = zip(plain, modulation.responses, strict=True)
            kinds.append([matrix * weighted.channel_ratio for matrix, weighted in pairs])
        return [list(map(ShiftableRmf, matrices)) for matrices in kinds]
