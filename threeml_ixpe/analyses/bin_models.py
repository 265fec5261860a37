"""The model that is fitted in one bin: a copy of the user's, with little left free."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from astromodels import Gaussian, Model, Parameter, SpectralComponent, clone_model
from astromodels.sources.source import Source

from threeml_ixpe.errors import IXPEError
from threeml_ixpe.fitting.components import (
    components_of,
    has_polarization_link,
    is_polarized,
    matching_names,
    normalizations,
)
from threeml_ixpe.fitting.search.normalizations import set_value
from threeml_ixpe.model.dependencies import Dependencies
from threeml_ixpe.model.functions.bend import SpectralBend
from threeml_ixpe.model.functions.patterned_polarizations import free_polarization_with
from threeml_ixpe.model.functions.patterns import Pattern
from threeml_ixpe.model.polarization import PolarizationReader
from threeml_ixpe.model.sources import sky_sources, source_of
from threeml_ixpe.plugin.access import fix_own_values, likelihood_of, sees
from threeml_ixpe.plugin.ixpe_like import IXPELike
from threeml_ixpe.private_api import (
    polarization_of,
    replace_polarization,
    replace_shape,
    values_restored,
)

# So many counts measure a spectrum's tilt, and so many its curvature too.
_COUNTS_FOR_BEND = {"tilt": 100, "curvature": 5000}


def measured_groups(model: Model, asked: str | Iterable[str] | None) -> dict[str, list[str]]:
    """By the name of each result, the components that share one polarization in a bin."""
    components = components_of(model)
    if asked is None:
        asked = [
            source_of(name) for name, component in components.items() if is_polarized(component)
        ] or [source.name for source in sky_sources(model)]
    groups = {}
    for name in [asked] if isinstance(asked, str) else asked:
        members = matching_names(name, components)
        if not members:
            raise IXPEError(f"{name!r} is no source or component. The model has {[*components]}.")
        groups[members[0] if len(members) == 1 else name] = members
    measured = [member for members in groups.values() for member in members]
    if not measured or len(set(measured)) < len(measured):
        raise IXPEError(f"components must name at least one, and none twice; got {asked!r}.")
    for name in components.keys() - measured:
        if has_polarization_link(components[name]):
            raise IXPEError(
                f"The polarization of {name} has a link, which astromodels drops from a copy of "
                "the model. Add it to components, or remove the link."
            )
    return groups


@dataclass(frozen=True, eq=False)
class _InProportion:
    """Keeps a fixed parameter in step with a free one. A link would not survive 3ML's copies."""

    follower: Parameter
    ratio: float

    def __call__(self, leader: Parameter) -> None:
        self.follower.value = self.ratio * leader.value


def _free_together(parameters: Sequence[Parameter]) -> None:
    """Free the first, and keep the others in their present ratio to it."""
    leader, *followers = parameters
    leader.free = True
    for follower in followers:
        follower.min_value = 1e-300 if follower.has_transformation() else None
        follower.max_value = None
        leader.add_callback(
            _InProportion(follower, follower.value / leader.value if leader.value else 1.0)
        )


def _free_scales(source: Source) -> list[Parameter]:
    """The free normalizations, and the fluxes of added lines, which astromodels does not flag."""
    shapes = [component.shape for component in source.components.values()]
    norms = [p for p in normalizations(source) if p.free and p.value > 0]
    functions = (function for shape in shapes for function in getattr(shape, "functions", [shape]))
    # In a composite, a function's parameters have suffixes, so they are taken by position.
    gaussians = [list(f.parameters.values()) for f in functions if isinstance(f, Gaussian)]
    lines = [flux for flux, _, _ in gaussians if flux.free]
    if not (norms and lines):
        return norms
    centres = np.array([centre.value for _, centre, _ in gaussians])
    before = sum(shape(centres) for shape in shapes)
    with values_restored(norms + lines):
        for parameter in norms + lines:
            set_value(parameter, 2 * parameter.value)
        # A line in a factor is already scaled by the normalization that it multiplies.
        is_added = np.allclose(sum(shape(centres) for shape in shapes), 2 * before, 1e-6, 0)
    return norms + lines if is_added else norms


def _common_pattern(components: dict[str, SpectralComponent]) -> Pattern | None:
    """That of the polarized ones among some components, which a bin measures together."""
    readers = [PolarizationReader(polarization_of(component)) for component in components.values()]
    patterns = [reader.pattern for reader in readers if reader.is_polarized]
    if len({pattern and tuple(p.value for p in pattern.inputs) for pattern in patterns}) > 1:
        raise IXPEError(
            f"{' and '.join(components)} have different patterns of polarization, so no one q and "
            "u describes them. Name each in components=."
        )
    return patterns[0] if patterns else None


def without_nuisance(plugins: Sequence[IXPELike]) -> Model:
    """A copy of their model that is quick to copy again. What they fit on their own is free."""
    copy = clone_model(plugins[0].likelihood_model)
    for plugin in plugins:
        for name in filter(copy.__contains__, plugin.nuisance_parameters):
            copy.remove_external_parameter(name)
        for shared, own in likelihood_of(plugin).view.pairs:
            copy[shared.path].free |= own.free
    return copy


def bin_model(model: Model, groups: dict[str, list[str]], free: Sequence[str]) -> Model:
    """A copy in which each group has one free q and u, and each source one free flux."""
    copy = clone_model(model)
    scales = [_free_scales(source) for source in sky_sources(copy)]
    for parameter in copy.free_parameters.values():
        parameter.free = False
    components = components_of(copy)
    for members in groups.values():
        pattern = _common_pattern({name: components[name] for name in members})
        made = [free_polarization_with(pattern) for _ in members]
        for name, polarization in zip(members, made, strict=True):
            replace_polarization(components[name], polarization)
        for terms in zip(
            *(PolarizationReader(polarization).terms for polarization in made), strict=True
        ):
            parameters = [term.only for term in terms]
            for parameter in parameters:
                parameter.free = False
            _free_together(parameters)
    taken = set()
    for path in free:
        parameter = copy.parameters.get(path)
        if not isinstance(parameter, Parameter) or parameter.has_auxiliary_variable:
            raise IXPEError(f"free: {path!r} is not a parameter that can be fitted in a bin.")
        parameter.free = True
        taken.add(id(parameter))
    for parameters in scales:
        # A normalization that two sources share, or that the user frees, is counted once.
        if own := [parameter for parameter in parameters if id(parameter) not in taken]:
            _free_together(own)
            taken |= set(map(id, own))
    return copy


def own_values_kept(
    plugin: IXPELike, copy: Model, groups: dict[str, list[str]], free: Sequence[str]
) -> list[tuple[Parameter, float]]:
    """The parameters of a bin's model that keep this plugin's own values, with those."""
    likelihood = likelihood_of(plugin)
    components = components_of(likelihood.model)
    nodes = [polarization_of(components[name]) for members in groups.values() for name in members]
    refitted = {*free, *(parameter.path for parameter in Dependencies(nodes).parameters)}
    pairs = likelihood.view.pairs
    return [(copy[shared.path], own.value) for shared, own in pairs if shared.path not in refitted]


def keep_own_values(part: IXPELike, model: Model, kept: Sequence[tuple[Parameter, float]]) -> None:
    """They stay in their ratio to the model's, so that the bin's one flux scales all plugins'."""
    owns = fix_own_values(part, model, {shared.path: value for shared, value in kept})
    for (shared, value), own in zip(kept, owns, strict=True):
        if shared.value:
            shared.add_callback(_InProportion(own, value / shared.value))


def fix_unseen(model: Model, parts: Sequence[IXPELike]) -> None:
    """Hold the sources to which none of a bin's plugins is assigned."""
    seen = [own for own in sky_sources(model) if any(sees(part, own.name) for part in parts)]
    measured = set(map(id, Dependencies(seen).parameters))
    for parameter in Dependencies(sky_sources(model)).parameters:
        parameter.free &= id(parameter) in measured


def let_spectra_bend(
    model: Model, counts: Mapping[str, float], freed: Sequence[Parameter], may_curve: bool
) -> None:
    """In a bin's model, for each source that has a free flux and enough `counts`, by its name.

    Most counts are soft and much of the flux is hard, so a fixed shape would bias the flux. A
    spectrum that has any of the user's `freed` parameters is left as the user has it.
    """
    for source in sky_sources(model):
        components = list(source.components.values())
        own = [p for p in Dependencies(part.shape for part in components).parameters if p.free]
        terms = [name for name, least in _COUNTS_FOR_BEND.items() if counts[source.name] > least]
        terms = terms if may_curve else terms[:1]
        if not (own and terms) or set(map(id, own)) & set(map(id, freed)):
            continue
        bends = [SpectralBend() for _ in components]
        for name in terms:
            _free_together([bend.parameters[name] for bend in bends])
        for component, bend in zip(components, bends, strict=True):
            replace_shape(component, lambda shape, factor=bend: shape * factor)  # type: ignore[misc]
