"""What the layers above do with plugins, beyond their public methods."""

from typing import Any

from astromodels import Model, Parameter

from threeml_ixpe.likelihood.corrections import (
    BLUR_KEY,
    Corrections,
    correction_parameters,
    optics_keys,
)
from threeml_ixpe.likelihood.likelihood import Likelihood
from threeml_ixpe.likelihood.loading import dataset_in_percentiles
from threeml_ixpe.plugin.ixpe_like import IXPELike
from threeml_ixpe.typing import Array


def plugins_of(analysis: Any) -> list[IXPELike]:
    """The IXPE plugins that count in an analysis, with its model; or the one plugin that is given.

    A plugin that has since been given another model is left as it is, and a view stands in for it.
    """
    if not hasattr(analysis, "data_list"):
        return [analysis] if isinstance(analysis, IXPELike) else []
    model = analysis.likelihood_model
    return [
        each
        if each.likelihood_model is model
        else each._view(model, each._nuisance.as_held_by(model))
        for each in analysis.data_list.values()
        if isinstance(each, IXPELike) and not each.is_excluded
    ]


def viewed_with(plugin: IXPELike, model: Model) -> IXPELike:
    """The plugin with a model that it only reads: none of its parameters enter the model."""
    return plugin._view(model, plugin._nuisance)


def likelihood_of(plugin: IXPELike) -> Likelihood:
    """The likelihood of the plugin's current model; an error if it has none."""
    return plugin._likelihood


def has_derivatives(plugin: Any) -> bool:
    """Whether a plugin's ln L is just that of `likelihood_of`, whose derivatives are known."""
    return (
        isinstance(plugin, IXPELike)
        and type(plugin).inner_fit is IXPELike.inner_fit
        and plugin._guard.trusts_cache
        and not plugin.is_excluded
    )


def start_fit(plugin: IXPELike, model: Model) -> None:
    """For a minimizer that works on `likelihood_of`, past the guards on each evaluation."""
    plugin._guard.start_fit(plugin._likelihood, plugin._nuisance, model)


def end_fit(plugin: IXPELike, idle: list[Parameter]) -> None:
    """Check where that minimizer has ended. `idle` are the free parameters that had no effect."""
    plugin._guard.end_fit(plugin._likelihood, plugin._nuisance, idle)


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
    plugin._guard.check_cache(plugin._likelihood)
    plugin._guard.check_best_fit(plugin._likelihood, plugin._nuisance)
    plugin._placement.check_fitted_shapes(plugin._likelihood, plugin._nuisance)


def bind_without_aligning(plugin: IXPELike, model: Model) -> None:
    """Give a plugin its model, and leave the alignment to the analysis that follows."""
    plugin._bind(model)


def share_alignment(plugin: IXPELike, earlier: IXPELike) -> None:
    """Let a new plugin of the same observation start from the alignments that another has found."""
    plugin._placement.learn_from(earlier._placement)


def part_by_weight(plugin: IXPELike, ends: Array) -> IXPELike:
    """Like `IXPELike.subset`, for the events whose track weight ranks between two fractions."""
    dataset = dataset_in_percentiles(plugin.dataset, ends)
    return plugin._offspring(plugin.name, dataset, is_replica=False)


def settled_corrections(plugin: IXPELike) -> tuple[Corrections, bool]:
    """The instrument as the plugin has it, and whether the plugin may align its images.

    A free blur counts only once it has been fitted: its start value is no measurement.
    """
    nuisance = plugin._nuisance
    is_set = any(
        nuisance.is_set(key) and not nuisance[key].free for key in optics_keys(plugin._numbers)[1:]
    )
    if nuisance[BLUR_KEY].free and not nuisance.tenancy.was_fitted:
        nuisance = nuisance.without([BLUR_KEY])
    return Corrections(plugin.dataset, nuisance), plugin._settings.align and not is_set


def has_background(plugin: IXPELike) -> bool:
    """Whether the plugin fits any."""
    return bool(plugin._backgrounds)


def fix_corrections(plugin: IXPELike) -> None:
    """Fix the blur, the offsets, the gains and the area factors at their current values."""
    for key in correction_parameters(plugin.dataset.telescopes):
        plugin._nuisance.set(key, None, free=False)
