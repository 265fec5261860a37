"""`polarization_ladder`: what each method and weight gains on one observation (Fig. 4)."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from astromodels import Model, clone_model

from threeml_ixpe.analyses import ladder_models
from threeml_ixpe.analyses.estimators.aperture import (
    DEFAULT_APERTURE_ARCSEC,
    Aperture,
    center_of,
    has_event_modulation,
    weighted_spectral_fit,
)
from threeml_ixpe.analyses.estimators.sample import BackgroundLike, on_and_off_phases
from threeml_ixpe.analyses.ladder_table import Ladder
from threeml_ixpe.data.events import Observation, channel_range
from threeml_ixpe.data.phases import PhaseSource
from threeml_ixpe.errors import IXPEError, kept_warnings
from threeml_ixpe.fitting.best_fit import joint_likelihood, run_fit
from threeml_ixpe.instrument.particles import NO_CUT, passes_particle_cut
from threeml_ixpe.io.event_files.reading import DataLike
from threeml_ixpe.log_filters import without_chatter
from threeml_ixpe.model.functions.profiles import measured_profile
from threeml_ixpe.plugin.access import bind_without_aligning, share_alignment
from threeml_ixpe.plugin.ixpe_like import IXPELike
from threeml_ixpe.quantities import with_checked_switches
from threeml_ixpe.results.polarimetry.result import PolarizationResult, with_notes
from threeml_ixpe.results.summary import polarization_summary
from threeml_ixpe.settings import Settings
from threeml_ixpe.typing import AngleLike, Array, PositionLike, Ranges

_DEFAULT_ANNULUS_ARCSEC = (150.0, 250.0)
_CUTS_IN_ORDER: tuple[str | float, ...] = ("dimarco", "flag", 0.5)
_EVENTS_PER_PROFILE_BIN = 1000
_SHARED_OPTIONS = (
    "energy_range",
    "detectors",
    "time_ranges",
    "gray_filter",
    "exposure",
    "responses",
    "psf",
    "position_angles",
    "dither",
    "screen_aspect",
    "dead_time",
)
_FIT_OPTIONS = ("leakage", "wings", "solar_background", "uneven_background")


# Each rung reads the same events, and would repeat the first one's warnings.
@kept_warnings()
@with_checked_switches
def polarization_ladder(
    data: DataLike,
    model: Model | None = None,
    *,
    source: str | None = None,
    center: PositionLike | None = None,
    radius: AngleLike = DEFAULT_APERTURE_ARCSEC,
    fit_radius: AngleLike | None = None,
    background: BackgroundLike | None = None,
    off_pulse: Ranges | None = None,
    polarized_background: bool = False,
    phase: PhaseSource | None = None,
    phase_ranges: Ranges | None = None,
    particle_cut: str | float | None = None,
    prepare: Callable[[IXPELike], object] | None = None,
    align: bool = True,
    **options: Any,
) -> Ladder:
    """Measure one source's polarization with PCUBE, and again as each method and weight is added.

    The rungs are "pcube", "weights", "particle_cut", "weighted_fit" (the mission's weighted
    spectro-polarimetric fit), "mle", "event_modulation" and "spectral", which are estimates from an
    `Aperture`, and "spatial", "particle" and "phase", which are fits with `IXPELike`. Those that
    the data cannot support are left out, with the reason.

    Parameters
    ----------
    data, center, phase, phase_ranges
        As for `Aperture`. The fits' circles have the aperture's centre.
    model : astromodels Model, optional
        For the fits; it is not changed. By default a point source at `center` with a curved
        spectrum and, with `off_pulse`, a steady point source beneath it.
    source : str, optional
        The model's source, or "source.component", to report; by default the first. Its
        polarization must be constant. The aperture's rungs measure all light that the background
        does not take away, so they can be compared with the fits only if that is this source's.
    radius, fit_radius : float or Quantity
        Arcsec, of the aperture and of the fits; by default 60 and 200.
    background, off_pulse
        As for `Aperture`; by default the annulus from 150 to 250 arcsec. With `off_pulse`, the
        source's pulse profile is measured from the aperture, unless the model follows the phase.
    polarized_background : bool
        Let the photon background be polarized in all rungs. Off-pulse events always may be.
    particle_cut : str or float, optional
        As for `IXPELike`. By default the first that the files allow, of "dimarco", "flag" and 0.5.
    prepare : callable, optional
        Called with each plugin before its fit, as in ``lambda ixpe: ixpe.use_psf_blur()``.
    align : bool
        As for `IXPELike`. With False, the default aperture also stays on the header's target.
    **options
        `energy_range`, `detectors`, `time_ranges`, `gray_filter`, `exposure`, `responses`, `psf`,
        `position_angles`, `dither`, `screen_aspect` and `dead_time`, as for `IXPELike`; and for the
        fits alone, `leakage`, `wings`, `solar_background` and `uneven_background`.

    Returns
    -------
    Ladder
        It prints as a table, and has ``relative_areas``, ``to_table()`` and ``plot()``.

    Examples
    --------
    >>> ladder = polarization_ladder(data)
    >>> ladder.relative_areas["spatial"] < ladder.relative_areas["pcube"]
    True
    """
    fit_options = {name: options.pop(name) for name in _FIT_OPTIONS if name in options}
    if unknown := sorted(set(options) - set(_SHARED_OPTIONS)):
        raise TypeError(f"polarization_ladder() got an unexpected keyword argument {unknown[0]!r}")
    if model is None and source is not None:
        raise IXPEError(f"source={source!r} names a source of a model, but no model was given.")
    name = "source.main" if model is None else ladder_models.target_name(model, source)
    options |= {"phase": phase}
    settings = Settings(**options)
    observation = settings.read(data)
    options |= {"detectors": None, "exposure": None}
    if background is None and off_pulse is None:
        background = _DEFAULT_ANNULUS_ARCSEC
    make_aperture = partial(
        Aperture,
        observation,
        center=center if align or center is not None else observation.target_deg,
        radius=radius,
        background=background,
        off_pulse=off_pulse,
        polarized_background=polarized_background or off_pulse is not None,
        phase_ranges=phase_ranges,
        **options,
    )
    cut = _first_possible_cut(observation) if particle_cut is None else particle_cut
    cut = None if cut == NO_CUT else cut
    whole = make_aperture(particle_cut=NO_CUT)
    cleaned = whole if cut is None else make_aperture(particle_cut=cut)
    # Offsets that `prepare` may set are measured from the target, not from its image.
    position = observation.target_deg if prepare and center is None else center_of(whole)
    pcube, center = whole.pcube(), center_of(whole)
    rungs = _Rungs([pcube])
    _add_estimators(rungs, whole, cleaned, cut)

    on, off = on_and_off_phases(phase_ranges, off_pulse)
    energy_range = settings.energy_range
    if model is None:
        model = ladder_models.default_model(
            position, channel_range(energy_range), whole, pcube, pulsed=off is not None
        )
    if on is not None and off is not None and not ladder_models.phase_linked(model):
        profile = measured_profile(
            observation,
            phase=phase,
            off_pulse=off_pulse,
            bins=_profile_bins(pcube, on, off),
            center=center,
            radius=radius,
            energy_range=energy_range,
            screen_aspect=settings.screen_aspect,
        )
        model = ladder_models.with_profile(model, name, profile)

    plugin = None

    def fit(key: str, start: Model, **own_options: Any) -> None:
        nonlocal plugin
        earlier = plugin
        ranges = ladder_models.fitted_phases(on, off)
        plugin = IXPELike(
            "ladder",
            observation,
            center=center,
            radius=fit_radius,
            phase_ranges=ranges,
            align=align,
            **own_options,
            **fit_options,
            **options,
        )
        if earlier is not None:
            share_alignment(plugin, earlier)
        if polarized_background:
            plugin.free_background_polarization()
        rungs.add_fit(key, plugin, clone_model(start), name, prepare)

    stepped = ladder_models.without_pulse_shape(model, on, off)
    particle_options: dict[str, Any] = {"particle_cut": cut, "particle_weights": False}
    fit("spatial", stepped, **particle_options)
    if all(detector.events.particle_character is not None for detector in observation.detectors):
        particle_options = {}
        fit("particle", stepped)
    else:
        rungs.left_out["particle"] = "The files have no particle character; see tag-particles."
    if ladder_models.phase_linked(model):
        fit("phase", model, **particle_options)
    else:
        rungs.left_out["phase"] = "It needs phase and off_pulse, or a model that follows the phase."
    return Ladder(tuple(rungs.results), rungs.left_out)


@dataclass(frozen=True)
class _Rungs:
    """The results so far, and the reasons for those that are missing."""

    results: list[PolarizationResult]
    left_out: dict[str, str] = field(default_factory=dict)

    def add_estimate(
        self, key: str, estimator: Callable[[], PolarizationResult], *notes: str
    ) -> None:
        try:
            self.results.append(with_notes(replace(estimator(), name=key), *notes))
        except IXPEError as error:
            self.left_out[key] = str(error)

    def add_fit(
        self,
        key: str,
        plugin: IXPELike,
        model: Model,
        name: str,
        prepare: Callable[[IXPELike], object] | None,
    ) -> None:
        if prepare is not None:
            # With the model bound, `prepare` may estimate offsets before any automatic alignment.
            bind_without_aligning(plugin, model)
            prepare(plugin)
        with without_chatter():
            analysis = joint_likelihood(model, plugin)
            is_fitted = run_fit(analysis)
        if not is_fitted:
            self.left_out[key] = "The fit found no maximum. Free fewer parameters."
            return
        result = polarization_summary(analysis)[name]
        if np.isfinite(result.significance):
            self.results.append(replace(result, name=key))
        else:
            self.left_out[key] = " ".join(result.notes)


def _first_possible_cut(observation: Observation) -> str | float | None:
    for cut in _CUTS_IN_ORDER:
        try:
            for detector in observation.detectors:
                passes_particle_cut(detector, cut)
        except IXPEError:
            continue
        return cut
    return None


def _profile_bins(pcube: PolarizationResult, on: Array, off: Array) -> int:
    """As many as the counts allow, and enough to put two in the widest off-pulse range."""
    assert pcube.counts is not None
    by_counts = pcube.counts / np.diff(on).sum() / _EVENTS_PER_PROFILE_BIN
    return int(np.clip(max(by_counts, 2 / np.diff(off).max()), 10, 200))


def _add_estimators(
    rungs: _Rungs,
    whole: Aperture,
    cleaned: Aperture,
    cut: str | float | None,
) -> None:
    """Add the rungs between PCUBE and the fits. `cleaned` is `whole` after the particle cut."""
    rungs.add_estimate("weights", partial(whole.pcube, weighted=True))
    if cut is None:
        rungs.left_out["particle_cut"] = "The files have nothing to cut on; see tag-particles."
    else:
        estimator = partial(cleaned.pcube, weighted="weights" not in rungs.left_out)
        rungs.add_estimate("particle_cut", estimator, f"It is particle_cut={cut!r}.")
    rungs.add_estimate("weighted_fit", partial(weighted_spectral_fit, cleaned))
    rungs.add_estimate("mle", partial(cleaned.mle, event_modulation=False))
    if has_event_modulation(cleaned):
        rungs.add_estimate("event_modulation", cleaned.mle)
    else:
        rungs.left_out["event_modulation"] = "The files have no W_NN, and no W_MOM that varies."
    rungs.add_estimate("spectral", partial(cleaned.mle, spectral_weights=True))
