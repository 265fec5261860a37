"""`forecast`: the errors that an observation would have, from the Fisher information.

The information is a sum over events, and in proportion to their number. So one sample of a handy
size is drawn, with the area and the backgrounds scaled alike, and its information is scaled back.
"""

import inspect
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from astromodels import Model

from threeml_ixpe.analyses.bin_models import measured_groups
from threeml_ixpe.analyses.bins import Binning, BinsLike, asked_bins
from threeml_ixpe.errors import IXPEError, IXPEWarning, Option
from threeml_ixpe.fitting.components import components_of
from threeml_ixpe.fitting.fitted import Fitted
from threeml_ixpe.fitting.newton.climbing import climb
from threeml_ixpe.fitting.newton.objective import EventPart, Objective
from threeml_ixpe.model.polarization import PolarizationReader
from threeml_ixpe.plugin.access import likelihood_of, viewed_with
from threeml_ixpe.plugin.binding import plugin_of
from threeml_ixpe.plugin.ixpe_like import IXPELike
from threeml_ixpe.private_api import polarization_of, values_restored
from threeml_ixpe.results.binned import BinnedPolarization
from threeml_ixpe.results.polarimetry.intervals import ONE_SIGMA, check_level, degree_and_angle
from threeml_ixpe.results.summary import PolarizationSummary, require_polarized, summary_of
from threeml_ixpe.simulation.observation import observing_times, simulate_observation
from threeml_ixpe.typing import AngleLike, Array, DurationLike, EnergyRange

# The sample is as large as these allow. Its errors are then good to about 1%.
_SOURCE_EVENTS, _BACKGROUND_EVENTS = 4e5, 3e5
_PILOT_RATE_TIMES_S, _PILOT_AREA = 30.0, 1e-15
_RATES = ("background_rate", "particle_rate", "solar_rate")
_MOST_STEPS = 30
_SHARED_OPTIONS = ("phase", "responses", "degree_unit")


def _drawn_plugin(
    model: Model, factor: float, options: dict[str, Any], cuts: dict[str, Any], **more: Any
) -> IXPELike:
    """With the area times `factor`. The model is read, and is left as it is."""
    data = simulate_observation(model, **options | {"area_factor": factor * options["area_factor"]})
    shared = {name: options[name] for name in _SHARED_OPTIONS}
    has_background = any(any(_by_detector(options[name]).values()) for name in _RATES)
    plugin = IXPELike(
        "forecast", data, align=False, background=has_background, **cuts, **shared, **more
    )
    plugin.fix_effective_area_correction(factor * options["area_factor"])
    plugin.fix_psf_blur(options["blur"])
    plugin.fix_pointing_offsets(options["offsets"])
    return viewed_with(plugin, model)


def _by_detector(rate: float | Mapping[int, float]) -> Mapping[int, float]:
    return rate if isinstance(rate, Mapping) else dict.fromkeys((1, 2, 3), rate)


def _sample(model: Model, options: dict[str, Any], cuts: dict[str, Any]) -> tuple[IXPELike, float]:
    """A plugin of many events, and how many times the observation's it holds."""
    for name in _RATES:
        if not all(0 <= rate < np.inf for rate in _by_detector(options[name]).values()):
            raise IXPEError(f"{Option(name)} must be a number from 0 up; got {options[name]}.")
    seconds = observing_times(options["exposure"], options["good_times"])[1]
    pilot_rate = _PILOT_RATE_TIMES_S / seconds
    flat = options | dict.fromkeys(_RATES, 0.0) | {"background_rate": pilot_rate}
    with warnings.catch_warnings(action="ignore", category=IXPEWarning):
        pilot = _drawn_plugin(model, _PILOT_AREA, flat, cuts, event_modulation=False)
        sources = likelihood_of(pilot).source_counts() / _PILOT_AREA
    if not sources > 0:
        raise IXPEError(
            "The model gives no counts in the region and band. Check its flux and place."
        )
    rates = {name: _by_detector(options[name]) for name in _RATES}
    total_rate = sum(np.mean(list(own.values())) for own in rates.values())
    backgrounds = pilot.get_number_of_data_points() * total_rate / pilot_rate
    factor = 1 / max(sources / _SOURCE_EVENTS, backgrounds / _BACKGROUND_EVENTS)
    scaled = options | {name: factor * options[name] for name in _RATES[:2]}
    scaled["solar_rate"] = {du: factor * rate for du, rate in rates["solar_rate"].items()}
    return _drawn_plugin(model, factor, scaled, cuts), factor


@dataclass(frozen=True, eq=False)
class _Information:
    """The Fisher information of a plugin's events on some parameters, at the model's values."""

    plugin: IXPELike
    objective: Objective
    matrix: Array
    # What the priors add, however many events there are.
    priors: Array

    @classmethod
    def of(cls, plugin: IXPELike) -> "_Information":
        """With the backgrounds fitted first."""
        assert plugin.likelihood_model is not None
        own = [parameter for parameter in plugin.nuisance_parameters.values() if parameter.free]
        free = [p for p in plugin.likelihood_model.free_parameters.values() if not plugin_of(p)]
        objective = Objective([*free, *own], [EventPart(likelihood_of(plugin))])
        with values_restored(free):
            if own:
                climb(objective.only(own), 0.1, is_rough=True)
            shape = objective.expand()
        if shape is None:
            raise IXPEError("The model gives NaN or infinite rates right beside its values.")
        priors = np.diag(likelihood_of(plugin).prior_precisions(objective.parameters))
        return cls(plugin, objective, shape.information - priors, priors)

    def fit(self, times: float) -> Fitted:
        """As from so many times the events."""
        # The bounds keep a parameter that has no effect from spoiling the rest.
        spans = np.minimum(np.diff(self.objective.bounds, axis=0)[0], 1e6)
        matrix = self.matrix * times + self.priors + np.diag((2 * spans) ** -2)
        scales = np.outer(*[np.sqrt(np.diag(matrix))] * 2)
        covariance = np.linalg.inv(matrix / scales + 1e-12 * np.eye(len(matrix))) / scales
        model, parameters = self.plugin.likelihood_model, self.objective.parameters
        return Fitted(model, parameters, covariance, None, [self.plugin])


def _in_bin(binning: Binning, ends: Array) -> _Information:
    """With each measured polarization at the model's mean over the bin."""
    (part,), model = binning.parts(ends), binning.model()
    for name, members in binning.groups.items():
        reader = PolarizationReader(polarization_of(components_of(model)[members[0]]))
        values = binning.curves[name].mean_in(ends[0], ends[1], binning.variable == "phase")
        if reader.pattern is not None and reader.is_linear:
            degree, angle = degree_and_angle(*values)
            values = np.array([degree / reader.pattern.largest_degree, angle])
        for term, value in zip(reader.terms, values, strict=True):
            assert term.only is not None
            term.only.value = float(np.clip(value, *term.only.bounds))
    return _Information.of(viewed_with(part, model))


def _outcome(
    plugin: IXPELike, bins: dict[str, BinsLike], level: float
) -> Callable[[float], PolarizationSummary | BinnedPolarization]:
    """A function that gives the results of so many times the plugin's events."""
    if not bins:
        whole = _Information.of(plugin)
        return lambda times: summary_of(whole.fit(times), level)
    ((variable, asked),), groups = bins.items(), measured_groups(plugin.likelihood_model, None)
    binning = Binning([plugin], variable, asked_bins(variable, asked, [plugin]), groups, (), level)
    rows = binning.each(partial(_in_bin, binning))
    return lambda times: binning.collected(
        row if isinstance(row, str) else binning.read(row.fit(times)) for row in rows
    )


def forecast(
    model: Model,
    exposure: DurationLike | None = None,
    *,
    mdp: float | None = None,
    energy: BinsLike | None = None,
    time: BinsLike | None = None,
    phase_bins: BinsLike | None = None,
    energy_range: EnergyRange = (2, 8),
    radius: AngleLike | None = None,
    level: float = ONE_SIGMA,
    **options: Any,
) -> PolarizationSummary | BinnedPolarization:
    """The errors, MDP99 and significance that an observation of a model would give, without noise.

    All weights are used, and the model's free parameters, the backgrounds and the calibration
    count as fitted. It takes some seconds whatever the flux, and the errors are good to about 1%.

    Parameters
    ----------
    model : astromodels.Model
        With the expected values. It is left as it is.
    exposure : float or Quantity
        Live time in seconds; by default 100 ks.
    mdp : float, optional
        Find the exposure at which every component, or bin, has at most this MDP99, a fraction. A
        light curve is taken as repeated until then.
    energy, time, phase_bins : int, edges, or a list of (low, high) pairs, optional
        Give one for a forecast in bins, as for `polarization_in_bins`.
    energy_range, radius
        As for `IXPELike`.
    level : float
        As for `polarization_summary`.
    **options
        Those of `simulate_observation`. ``misclassification=None`` is for untagged particles.

    Returns
    -------
    PolarizationSummary, or BinnedPolarization for bins
        Its `exposure` is in seconds.

    Examples
    --------
    >>> needed = forecast(model, mdp=0.05, background_rate=0, particle_rate=0)
    >>> round(needed["src"].mdp99, 3), 2e5 < needed.exposure < 1e6
    (0.05, True)
    """
    check_level(level)
    require_polarized(model)
    if mdp is not None and not 1e-5 <= mdp < 1:
        raise IXPEError(f"{Option('mdp')} is a fraction from 1e-5 up, such as 0.05; got {mdp}.")
    asked = {"energy": energy, "time": time, "phase": phase_bins}
    given = {name: bins for name, bins in asked.items() if bins is not None}
    if len(given) > 1:
        raise IXPEError("Give at most one of energy=, time= and phase_bins=.")
    options = _with_defaults(model, {"rng": 0, "exposure": exposure} | options)
    # The exposure is a live time already, and the sample's rate is not the source's.
    options["dead_time"] = False
    plugin, factor = _sample(model, options, {"energy_range": energy_range, "radius": radius})
    outcome, times = _outcome(plugin, given, level), 1 / factor
    if mdp is not None:
        times = _times_for(mdp, outcome)
    seconds = times * factor * float(plugin.dataset.live_times_s.mean())
    return replace(outcome(times), exposure=seconds)


def _times_for(
    mdp: float, outcome: Callable[[float], PolarizationSummary | BinnedPolarization]
) -> float:
    """How many times the sample's events give this MDP99."""
    # From so many events that the bounds do not enter the errors.
    times = 1e8
    for _ in range(_MOST_STEPS):
        with warnings.catch_warnings(action="ignore", category=IXPEWarning):
            mdps = np.array(outcome(times).to_table()["mdp99"])
        if np.isnan(mdps).all():
            raise IXPEError("No polarization of the model is free, so there is no MDP.")
        step = float(np.nanmax(mdps) / mdp) ** 2
        times *= step
        if abs(step - 1) < 1e-4:
            break
    return times


def _with_defaults(model: Model, options: dict[str, Any]) -> dict[str, Any]:
    try:
        bound = inspect.signature(simulate_observation).bind(model, **options)
    except TypeError as error:
        raise IXPEError(f"forecast takes simulate_observation's options, but {error}.") from error
    bound.apply_defaults()
    return bound.kwargs
