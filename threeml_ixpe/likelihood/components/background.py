"""The backgrounds: events that did not come through the mirrors, with spectra in measured energy.

A new kind is a subclass of `Background`, listed in `IXPELike._background_kinds`.
"""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, ClassVar

import numpy as np
from astromodels import Parameter
from astromodels.core.memoization import use_astromodels_memoization
from astromodels.functions.function import CompositeFunction, Function, Function1D
from scipy import ndimage

from threeml_ixpe.data.light_curves import LightCurve
from threeml_ixpe.errors import IXPEError
from threeml_ixpe.instrument.calibration import Prior
from threeml_ixpe.likelihood.corrections import Corrections, make_parameter, parameters_under
from threeml_ixpe.likelihood.dataset import Dataset
from threeml_ixpe.likelihood.sum_kernels import Tracks
from threeml_ixpe.likelihood.terms import Component, Images
from threeml_ixpe.likelihood.time_grid import TimeGrid
from threeml_ixpe.model.emission import is_overall_factor
from threeml_ixpe.private_api import set_internal_value
from threeml_ixpe.settings import Settings
from threeml_ixpe.smooth_spectrum import SmoothSpectrum
from threeml_ixpe.typing import Array

ARCSEC2_PER_ARCMIN2 = 3600.0
# A prior equal to this many counts keeps each rate above zero, and so Minuit's errors defined, when
# a background is too faint to measure.
PSEUDO_COUNT = 0.1


class BackgroundFunction:
    """A private copy of a function of measured energy in keV, with its normalization left out.

    Attributes
    ----------
    parameters : dict
        The function's other parameters, by name.
    """

    def __init__(self, function: Function, energies_kev: Array) -> None:
        if not isinstance(function, Function1D | CompositeFunction):
            raise IXPEError(
                "A background spectrum must be an instance of a one-dimensional astromodels "
                f"function, such as Powerlaw(index=-2.5); got {function!r}."
            )
        self._function = copy.deepcopy(function)
        self._energies = energies_kev
        everything = self._function.parameters
        norms = [name for name, p in everything.items() if is_overall_factor(p, self._function)]
        # In a sum, the first term's normalization is held and the others are relative to it.
        parts = getattr(self._function, "functions", [])
        scales = [n for n, p in everything.items() if any(is_overall_factor(p, f) for f in parts)]
        norms = norms or scales[:1]
        self.parameters = {name: p for name, p in everything.items() if name not in norms}
        start = self([parameter.value for parameter in self.parameters.values()])
        if not (np.isfinite(start).all() and (start >= 0).all() and start.any()):
            raise IXPEError(
                f"The background spectrum {function.name} is negative, NaN or all zero between "
                f"{energies_kev[0]:g} and {energies_kev[-1]:g} keV. Check its parameters."
            )

    def __call__(self, values: Sequence[float]) -> Array:
        for parameter, value in zip(self.parameters.values(), values, strict=True):
            # Past the setter: the bounds in force are those of the nuisance parameter.
            transformation = parameter.transformation
            set_internal_value(
                parameter, transformation.forward(value) if transformation else value
            )
        with use_astromodels_memoization(False):
            return np.broadcast_to(self._function(self._energies), self._energies.shape)


class _SmoothShape:
    def __init__(self, energies_kev: Array) -> None:
        self._spectrum = SmoothSpectrum(energies_kev)

    def __call__(self, values: Sequence[float]) -> Array:
        return self._spectrum(values)

    def log_constraint(self, values: Sequence[float]) -> float:
        pulls = values / self._spectrum.widths
        return -0.5 * float(pulls @ pulls)

    def parameters(self, counts: Array) -> dict[str, Parameter]:
        """Started from a fit to the counts in each channel."""
        values = self._spectrum.fitted_to(counts)
        # 3ML takes its first steps in proportion to the start value, so none may be tiny.
        values = np.where(np.abs(values) < 0.01, 0.01, values)
        pairs = zip(values, self._spectrum.widths, strict=True)
        return {
            f"shape_{order}": make_parameter(
                value,
                (value - 6 * width, value + 6 * width),
                f"Legendre term {order} of ln(spectrum)",
                True,
            )
            for order, (value, width) in enumerate(pairs, 1)
        }


class _FunctionShape:
    def __init__(self, function: Function, energies_kev: Array) -> None:
        self._function = BackgroundFunction(function, energies_kev)

    def __call__(self, values: Sequence[float]) -> Array:
        return self._function(values)

    def log_constraint(self, values: Sequence[float]) -> float:
        return 0.0

    def parameters(self, counts: Array) -> dict[str, Parameter]:
        made = {}
        for name, own in self._function.parameters.items():
            made[name] = make_parameter(
                float(own.value), own.bounds, f"spectrum's {name}", own.free
            )
            if own.has_prior():
                made[name].prior = own.prior
        return made


class Background:
    """One kind of background: a rate for each DU, a spectrum, and a q and u that start fixed at 0.

    It is steady, and flat but for the detector's gradient, unless a subclass gives it a `pattern`,
    a `light_curve` or a `measured_curve`. Its methods take the nuisance parameters' values by key,
    and it keeps none.

    Attributes
    ----------
    name, key : str
        Its name in results, and how the keys of its parameters start.
    tracks : Tracks
        Whether its events are photons or particles.
    variable : {"time", "phase", None}
        What its light curve follows.
    pattern : method or None
        A smooth factor on the rate, for east and north in arcsec.
    measured_curve : LightCurve or None
        A fixed factor on the rate, with a mean of 1.
    priors : mapping
        Gaussian priors on some of its parameters, by key.
    start_parameters : dict
        Its nuisance parameters by key, with start values from the data. A subclass may add more.
    chosen_keys, level_keys : list of str
        Those whose settings come from the user's own spectrum, and those of the rates and spectrum.
    """

    name: ClassVar[str]
    key: ClassVar[str]
    tracks: ClassVar[Tracks] = Tracks.PHOTON
    variable: ClassVar[str | None] = None
    pattern: Callable[[Array, Array], Array] | None = None
    measured_curve: LightCurve | None = None
    priors: Mapping[str, Prior] = MappingProxyType({})

    def __init__(self, dataset: Dataset, settings: Settings) -> None:
        spectrum, energies = self.chosen_spectrum(settings), dataset.energies_kev
        self._shape = (
            _SmoothShape(energies) if spectrum is None else _FunctionShape(spectrum, energies)
        )
        self._seconds = dataset.live_times_s / ARCSEC2_PER_ARCMIN2
        self._detector_factors: Array | float = 1.0
        counts, area = dataset.outer_counts
        counts = counts[int(self.tracks == Tracks.PARTICLE)]
        numbers, key = dataset.detector_numbers, self.key
        rates = np.log10((counts.sum(axis=1) + 1) / np.maximum(area * self._seconds, 1e-30))
        self.start_parameters = {
            f"{key}_log_rate_du{number}": make_parameter(
                rate, (rate - 9, rate + 3), "log10 of counts / (s arcmin^2) in the band", True
            )
            for number, rate in zip(numbers, rates, strict=True)
        }
        self.rate_keys, self._start_sum = list(self.start_parameters), float(rates.sum())
        groups = {"": counts.sum(axis=0)}
        if settings.background_per_detector:
            groups = dict(zip((f"_du{number}" for number in numbers), counts, strict=True))
        self._shape_keys = []
        for suffix, seen in groups.items():
            own = {f"{key}_{name}{suffix}": p for name, p in self._shape.parameters(seen).items()}
            self._shape_keys.append(list(own))
            self.start_parameters |= own
        self.level_keys = list(self.start_parameters)
        self.chosen_keys = [] if spectrum is None else self.level_keys[len(numbers) :]
        self.stokes_keys = [f"{key}_q", f"{key}_u"]
        for name in self.stokes_keys:
            self.start_parameters[name] = make_parameter(
                0.0, (-1, 1), f"normalized Stokes {name[-1]}", False
            )

    @classmethod
    def is_in(cls, dataset: Dataset) -> bool:
        """Whether these events can tell it from the other components."""
        return cls.tracks == Tracks.PHOTON or dataset.selected.events.particle_character is not None

    def chosen_spectrum(self, settings: Settings) -> Function | None:
        """A function of measured keV; None for a smooth curve."""
        return None

    def light_curve(self, values: Mapping[str, float], epochs: Array) -> Array:
        """The relative rate at some values of `variable`. Its scale does not matter."""
        return np.ones(len(epochs))

    def counts_per_arcsec2(self, values: Mapping[str, float]) -> Array:
        """At full exposure, shape (detectors, channels)."""
        rates = 10 ** np.array([values[key] for key in self.rate_keys])
        shapes = np.array([self._shape([values[key] for key in keys]) for keys in self._shape_keys])
        shapes = shapes * self._detector_factors
        return (rates * self._seconds)[:, None] * shapes / shapes.sum(axis=1, keepdims=True)

    def log_constraint(self, values: Mapping[str, float]) -> float:
        """What its weak priors add to ln L."""
        rise = sum([values[key] for key in self.rate_keys]) - self._start_sum
        shapes = ([values[key] for key in keys] for keys in self._shape_keys)
        return PSEUDO_COUNT * math.log(10) * rise + sum(map(self._shape.log_constraint, shapes))


class PhotonBackground(Background):
    """The sky's diffuse X-rays, and the particles that cannot be told from photons."""

    name, key = "background", "bkg"

    def __init__(self, dataset: Dataset, settings: Settings) -> None:
        super().__init__(dataset, settings)
        if dataset.detector_factors is not None:
            self._detector_factors = dataset.detector_factors[:, dataset.selected.cuts.channels]

    def chosen_spectrum(self, settings: Settings) -> Function | None:
        return settings.background_spectrum


class SolarBackground(Background):
    """Sunlight that is scattered into the detectors: soft, uniform, variable and polarized.

    Its light curve, its spectrum and each DU's rate are measured on the whole field, so that only
    one factor on them, and its q and u, are left to the fit.
    """

    name, key = "solar", "solar"
    priors = MappingProxyType(
        {
            "solar_factor": Prior(1.0, 0.4, (0.0, 5.0), "factor on the measured solar background"),
            "solar_q": Prior(0.0, 0.5, (-1.0, 1.0), "normalized Stokes q"),
            "solar_u": Prior(0.0, 0.5, (-1.0, 1.0), "normalized Stokes u"),
        }
    )

    def __init__(self, dataset: Dataset, settings: Settings) -> None:
        assert dataset.solar is not None
        mean = dataset.selected.mean_of(dataset.solar.curve)
        self.measured_curve = dataset.solar.curve.scaled(1 / mean)
        rates = dataset.solar.rates[:, dataset.selected.cuts.channels]
        self._counts = rates * mean * dataset.live_times_s[:, None]
        self.start_parameters = parameters_under(self.priors)
        self.rate_keys, self.chosen_keys, self.level_keys = [], [], []
        self.stokes_keys = ["solar_q", "solar_u"]

    @classmethod
    def is_in(cls, dataset: Dataset) -> bool:
        return dataset.solar is not None and dataset.selected.mean_of(dataset.solar.curve) > 0

    def counts_per_arcsec2(self, values: Mapping[str, float]) -> Array:
        return values["solar_factor"] * self._counts

    def log_constraint(self, values: Mapping[str, float]) -> float:
        return 0.0


class ParticleBackground(Background):
    """Charged particles, which the events' particle character tells from photons."""

    name, key, tracks = "particles", "particle", Tracks.PARTICLE

    def chosen_spectrum(self, settings: Settings) -> Function | None:
        return settings.particle_spectrum


class _Pattern(Images):
    """A background's one image. No parameter changes it, but for the gradient of a flat one."""

    def __init__(self, background: Background, corrections: Corrections) -> None:
        pattern, curve = background.pattern, background.measured_curve
        super().__init__([curve], corrections, is_flat=pattern is None and curve is None)
        dataset, grid = corrections.dataset, corrections.dataset.grid
        self._pattern, image = pattern, np.ones(grid.shape)
        self._splines = image
        if pattern is not None:
            image = np.asarray(pattern(*np.meshgrid(grid.east, grid.north)), float)
            self._splines = ndimage.spline_filter(image)
        self._nominal_outskirts[:] = 1.0
        if (measured := dataset.background_weights) and measured.outskirts_rates is None:
            self._extra_outskirts[:] = np.sum(measured.outskirts * self.extra(0, 0))
            if pattern is not None:
                self._nominal_outskirts[:] = np.sum(measured.outskirts * image)
        self._nominal_acceptance[0, ..., 0] = np.tensordot(grid.weights, self._splines, 2)[:, None]
        self._extra_acceptance[0, :, 0] = np.tensordot(grid.weights, self.extra(0, 0), 2)
        self.forget()

    def forget(self) -> None:
        self._is_filled = self.is_flat

    def update(self, at_events: Array, slopes: Array) -> None:
        if not self._is_filled:
            events, (curve,) = self._dataset.selected.events, self.curves
            at_events[0] = self._pattern(events.east, events.north) if self._pattern else 1.0
            at_events[0] *= curve.at(events.time) if curve else 1.0
            self._is_filled = True

    def basis(self, number: int, index: int) -> Array:
        return self._splines[..., None]

    def extra(self, number: int, index: int) -> Array:
        return self._dataset.radius_image * self.is_flat

    def current_scales(self) -> Array:
        return self._corrections.flat_scales


class BackgroundComponent(Component):
    """A `Background` as one term, whose level is its spectrum."""

    def __init__(self, background: Background, corrections: Corrections, grid: TimeGrid) -> None:
        dataset = corrections.dataset
        images, n_curves = _Pattern(background, corrections), int(bool(background.variable))
        super().__init__(background.name, background.tracks, images, n_curves)
        self.background, self._corrections, self._grid = background, corrections, grid
        self._modulation = dataset.table_modulation(self.tracks).ravel()
        self._mean_z, self._rise = dataset.background_z * (self.tracks == Tracks.PHOTON)
        self._stokes: list[float] = []
        self.parameters = {key: corrections.nuisance[key] for key in background.start_parameters}
        self.rate_ids = {id(self.parameters[key]) for key in background.rate_keys}

    def level_now(self) -> tuple[Array, float]:
        """Its level and `log_constraint` straight from its parameters, with no update."""
        values = {key: parameter.value for key, parameter in self.parameters.items()}
        background = self.background
        return background.counts_per_arcsec2(values).ravel(), background.log_constraint(values)

    def read_state(self) -> list[Any]:
        return list(map(self._corrections.values.get, self.background.start_parameters))

    def fill(self) -> None:
        (term,), background, values = self.terms, self.background, self._corrections.values
        term.level[:] = background.counts_per_arcsec2(values).ravel()
        self.log_constraint = background.log_constraint(values)
        if (stokes := [values[key] for key in background.stokes_keys]) != self._stokes:
            term.table[:, 0], term.table[:, 1:3] = 1.0, np.outer(self._modulation, stokes)
            term.table[:, 3:] = term.table[:, 1:3] * self._rise[:, None]
            term.mean_z[:], self._stokes = self._mean_z, stokes
        if background.variable is not None:
            grid = self._grid
            at_nodes = background.light_curve(values, grid.samples[background.variable])
            curve = (at_nodes.reshape(grid.node_weights.shape) * grid.node_weights).sum(axis=1)
            term.factors[0] = curve[:, None] / (grid.exposure_share.mean(axis=0) @ curve)
