"""What the layers above do with plugins, beyond their public methods."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

from astromodels import Model, Parameter

from threeml_ixpe.errors import IXPEError, warn
from threeml_ixpe.instrument.calibration import WING_KEYS
from threeml_ixpe.io.event_files.reading import DataLike
from threeml_ixpe.likelihood.corrections import (
    BLUR_KEY,
    Corrections,
    area_key,
    correction_parameters,
    optics_keys,
)
from threeml_ixpe.likelihood.likelihood import Likelihood
from threeml_ixpe.likelihood.loading import dataset_in_percentiles, load_dataset, narrowed_dataset
from threeml_ixpe.model.checks import links_lost_in_copies
from threeml_ixpe.plugin.alignment import Alignment
from threeml_ixpe.plugin.binding import binding_of, plugin_of, unlinked_nuisance_in
from threeml_ixpe.plugin.ixpe_like import IXPELike, left_out_error
from threeml_ixpe.plugin.own_parameters import OwnChoices, Tether, own_key, replaceable, tethers_of
from threeml_ixpe.private_api import stored_model
from threeml_ixpe.settings import Settings
from threeml_ixpe.typing import Array


def _members(analysis: Any) -> list[IXPELike]:
    plugins = analysis.data_list.values()
    return [plugin for plugin in plugins if isinstance(plugin, IXPELike) and not plugin.is_excluded]


def _with_model(plugin: IXPELike, model: Model) -> IXPELike:
    """The plugin itself if that is its model, and otherwise a view that stands in for it."""
    if plugin.likelihood_model is model:
        return plugin
    return plugin._view(model, plugin._nuisance.as_held_by(model, replaceable(model)))


def live_plugins(analysis: Any) -> list[IXPELike]:
    """The IXPE plugins that count in an analysis, with its own model as that stands now."""
    return [_with_model(plugin, analysis.likelihood_model) for plugin in _members(analysis)]


def plugins_of(analysis: Any) -> list[IXPELike]:
    """The one plugin that is given, or those of an analysis with the values of its results.

    If the model has changed since the fit, views on the results' own copy stand in for the plugins.
    """
    if not hasattr(analysis, "data_list"):
        return [analysis] if isinstance(analysis, IXPELike) else []
    for note in notes_on_shared_events(_members(analysis)):
        warn(note)
    # A BayesianAnalysis with no sampler yet raises AttributeError here.
    if (results := getattr(analysis, "results", None)) is None:
        return live_plugins(analysis)
    check_took_part(analysis)
    live, stored = analysis.likelihood_model, stored_model(results)
    now, then = _values_in(live), _values_in(stored)
    if lost := links_lost_in_copies(live):
        if any(now[path] != then[path] for path in (now.keys() & then.keys()) - set(lost)):
            warn(
                "The model has changed since this fit, and is shown as it is now: the fit's own "
                f"copy has lost the link on {lost[0]}. Fit again."
            )
    elif now != then:
        return [_with_model(plugin, stored) for plugin in _members(analysis)]
    return live_plugins(analysis)


def _values_in(model: Model) -> dict[str, str]:
    """Each parameter's value, as far as a copy keeps it."""
    return {
        path: "linked" if own.has_auxiliary_variable else f"{own.value:.10g}"
        for path, own in model.parameters.items()
    }


def _other_model_error(plugin: IXPELike) -> IXPEError:
    return IXPEError(
        f"Plugin {plugin.name} has been given another model since this analysis was made, and "
        "follows that one. Make a new JointLikelihood or BayesianAnalysis."
    )


def notes_on_shared_events(plugins: Sequence[IXPELike]) -> list[str]:
    """For the first two plugins that hold the same events."""
    for first, second in combinations(plugins, 2):
        if (share := first.dataset.selected.share_in_common(second.dataset.selected)) > 0.01:
            return [
                f"Plugins {first.name} and {second.name} hold the same events (about {share:.0%} "
                "of the smaller's), so those count twice: errors are too small, and significances "
                "too high. Give them times, phases, bands or regions that do not overlap."
            ]
    return []


def check_took_part(analysis: Any) -> None:
    """Refuse results that were made after the model, or a plugin, had gone to another analysis."""
    results, live = analysis.results, analysis.likelihood_model
    stored, is_sampled = stored_model(results), results.analysis_type == "Bayesian"
    for plugin in _members(analysis):
        if plugin.name not in results.optimal_statistic_values:
            continue
        if is_sampled and (name := plugin._nuisance.missing_from(stored)):
            raise left_out_error(plugin.name, name)
        if plugin.likelihood_model is live or links_lost_in_copies(live):
            continue
        recorded = -results.optimal_statistic_values[plugin.name]
        if is_sampled:
            priors = (own.prior(own.value) for own in stored.free_parameters.values())
            recorded = -recorded - sum(map(math.log, priors))
        # Grids that are chosen anew move ln L a little.
        allowed = 5 + 1e-3 * n_events_of(plugin)
        if abs(_with_model(plugin, stored).get_log_like() - recorded) > allowed:
            raise _other_model_error(plugin)


def warn_of_absent_plugins(analysis: Any, fitted: Model) -> None:
    """Warn if `fitted`, the analysis' model or its copy, has other plugins' free parameters."""
    plugins = [own for own in analysis.data_list.values() if isinstance(own, IXPELike)]
    used = {name for plugin in plugins for name in plugin._nuisance.owner_names}
    idle = [p for p in unlinked_nuisance_in(fitted) if p.free and plugin_of(p) not in used]
    bindings = {binding_of(parameter, analysis.likelihood_model) for parameter in idle}
    if not all(binding.was_named for binding in bindings):
        warn(
            "The model holds free parameters of a plugin that is not in this fit "
            f"({', '.join(parameter.name for parameter in idle)}). Their values mean nothing and "
            "they count in AIC and BIC; the other results hold. Making the analysis again takes "
            "them out."
        )
    for binding in bindings:
        binding.awaits_fit, binding.was_named = False, True


def n_events_of(plugin: IXPELike) -> int:
    """The number of selected events."""
    return len(plugin.dataset.selected.events)


def viewed_with(plugin: IXPELike, model: Model) -> IXPELike:
    """The plugin with a model that it only reads: none of its parameters enter the model."""
    return plugin._view(model, plugin._nuisance)


def likelihood_of(plugin: IXPELike) -> Likelihood:
    """The likelihood of the plugin's current model; an error if it has none."""
    return plugin._likelihood


def tethers_in(plugin: IXPELike) -> list[Tether]:
    """Those of which `inner_fit` adds a share to the likelihood."""
    return list(tethers_of(plugin.likelihood_model, plugin._likelihood.view))


def fix_own_values(part: IXPELike, model: Model, values: Mapping[str, float]) -> list[Parameter]:
    """Give a subset this model, and these values by path in place of all its own parameters."""
    part._own = OwnChoices(part.name, values)
    part._nuisance.set_own({})
    part._own.prepare(model, part._nuisance)
    for path, value in values.items():
        part._nuisance.set(own_key(path), value, False, (None, None))
    return [part._nuisance[own_key(path)] for path in values]


def sees(plugin: IXPELike, source: str) -> bool:
    """False if it is assigned to another source."""
    return plugin._assigned in (None, source)


def has_derivatives(plugin: Any) -> bool:
    """Whether a plugin's ln L is just that of `likelihood_of`, whose derivatives are known."""
    return (
        isinstance(plugin, IXPELike)
        and type(plugin).inner_fit is IXPELike.inner_fit
        and plugin._trusts_cache
        and not plugin.is_excluded
    )


def start_fit(analysis: Any) -> None:
    """The checks before a minimizer works on `likelihood_of`, past the plugins' `inner_fit`."""
    for plugin in _members(analysis):
        if plugin.likelihood_model is not analysis.likelihood_model:
            raise _other_model_error(plugin)
        plugin._check_held_by_model()
        plugin._alignment.follow_edits(plugin._likelihood, plugin._nuisance)
        if plugin._likelihood.refresh():
            plugin._trusts_cache = False


def end_fit(analysis: Any) -> None:
    """Check where that minimizer has ended."""
    warn_of_absent_plugins(analysis, analysis.likelihood_model)
    for plugin in _members(analysis):
        plugin._end_fit()


def background_starts(plugin: IXPELike) -> list[tuple[Parameter, float]]:
    """The backgrounds' parameters, each with the start value that the data gave it."""
    return [
        (plugin._nuisance[key], float(start.value))
        for background in plugin._backgrounds
        for key, start in background.start_parameters.items()
    ]


def refine_grids(plugin: IXPELike) -> bool:
    """Choose the grids in energy and time anew for the current values; say if they changed."""
    if plugin._likelihood.has_fitting_grids():
        return False
    plugin._build()
    return True


def check_result(plugin: IXPELike) -> None:
    """Refuse a fit that used stale values, and warn of where it ended."""
    plugin._check_result()
    plugin._alignment.check_fitted_shapes(plugin._likelihood, plugin._nuisance)


def bind_without_aligning(plugin: IXPELike, model: Model) -> None:
    """Give a plugin its model, and leave the alignment to the analysis that follows."""
    plugin._bind(model)


def share_alignment(plugin: IXPELike, earlier: IXPELike) -> None:
    """Let a new plugin of the same observation start from the alignments that another has found."""
    plugin._alignment.learn_from(earlier._alignment)


def part_to_fit(plugin: IXPELike, *cuts: Any) -> IXPELike:
    """Like `IXPELike.subset`, with its cuts in order, but without the priors that samplers need."""
    dataset = narrowed_dataset(plugin.dataset, *cuts)
    return plugin._offspring(plugin.name, dataset, is_replica=False, has_priors=False)


def part_by_weight(plugin: IXPELike, ends: Array) -> IXPELike:
    """Like `IXPELike.subset`, for the events whose track weight ranks between two fractions."""
    dataset = dataset_in_percentiles(plugin.dataset, ends)
    return plugin._offspring(plugin.name, dataset, is_replica=False)


def keep_energy_grids(part: IXPELike, whole: IXPELike) -> None:
    """For a subset whose spectra will differ from the whole's by smooth factors alone."""
    part._energy_parts = {own.name: own.emission.parts for own in whole._likelihood.sky}


def with_variable_sources(plugin: IXPELike, names: Sequence[str]) -> IXPELike:
    """A new plugin of the same events, as if it had been given these `variable_sources`."""
    twin = object.__new__(type(plugin))
    settings = replace(plugin._settings, variable_sources=names)
    twin._set_up(plugin.name, plugin.dataset, settings, plugin._alignment, plugin._rng)
    twin._span_s = plugin._span_s
    if plugin._origin is not None:
        twin._origin = plugin._origin[0], replace(plugin._origin[1], variable_sources=names)
    return twin


def _origin_of(plugin: IXPELike) -> tuple[DataLike, Settings]:
    origin: tuple[DataLike, Settings] | None = getattr(plugin, "_origin", None)
    if origin is None:
        raise IXPEError(
            f"Plugin {plugin.name} is a subset or a copy, and cannot read its data again. Make it "
            "with IXPELike(name, data, ...)."
        )
    return origin


def settings_given_to(plugin: IXPELike) -> Settings:
    """Its keywords."""
    return _origin_of(plugin)[1]


def reloaded(plugin: IXPELike, **changes: Any) -> IXPELike:
    """From the same data with some keywords changed. Like a subset, it keeps the corrections."""
    data, given = _origin_of(plugin)
    settings, parent = replace(given, **changes), plugin._view(plugin._model, plugin._nuisance)
    parent._settings = settings
    dataset = load_dataset(observation := settings.read(data), settings)
    if dataset.detector_numbers != plugin.dataset.detector_numbers:
        parent._alignment = Alignment(observation, bool(settings.align))
    return parent._offspring(plugin.name, dataset, is_replica=False)


def fix_area_factors(plugin: IXPELike) -> None:
    """Where they are."""
    for number in plugin._numbers:
        plugin._nuisance.set(area_key(number), None, free=False)


def settled_corrections(plugin: IXPELike) -> tuple[Corrections, bool]:
    """The instrument as the plugin has it, and whether the plugin may align its images.

    A free blur counts only once it has been fitted: its start value is no measurement.
    """
    nuisance = plugin._nuisance
    is_set = any(
        nuisance.is_set(key) and not nuisance[key].free for key in optics_keys(plugin._numbers)[1:]
    )
    if nuisance[BLUR_KEY].free and not nuisance.binding.was_fitted:
        nuisance = nuisance.without([BLUR_KEY])
    return Corrections(plugin.dataset, nuisance), plugin._settings.align and not is_set


def has_background(plugin: IXPELike) -> bool:
    """Whether the plugin fits any."""
    return bool(plugin._backgrounds)


def fix_corrections(plugin: IXPELike, with_wings: bool = True) -> None:
    """Fix the blur, the wings, the offsets, the gains and the area factors where they are."""
    wings = WING_KEYS if with_wings and plugin.dataset.has_wings else ()
    # An offset that is set is not aligned anew.
    nuisance, offsets = plugin._nuisance, optics_keys(plugin._numbers)[1:]
    for key in (*correction_parameters(tuple(plugin._numbers)), *wings):
        if nuisance[key].free or nuisance[key].has_auxiliary_variable or key in offsets:
            nuisance.set(key, None, free=False)


def forget_caches(analysis: Any) -> None:
    """After an interruption, which may have left a likelihood half updated."""
    for plugin in _members(analysis):
        plugin._built = None
