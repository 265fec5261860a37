"""A model's spectral components, by name."""

from collections.abc import Iterable

import numpy as np
from astromodels import Constant, Model, Parameter, SpectralComponent
from astromodels.core.polarization import Unpolarized
from astromodels.sources.source import Source
from astropy import units

from threeml_ixpe.model.dependencies import Dependencies, descendants
from threeml_ixpe.model.sources import sky_sources, source_of
from threeml_ixpe.model.units import model_energy_per_kev
from threeml_ixpe.private_api import (
    internal_value,
    parent_of,
    polarization_of,
    set_internal_value,
    values_restored,
)

# What astromodels and XSPEC call a line's or an edge's place, its width and its depth.
_PLACES = ("mu", "x0", "linee", "edgee", "e0", "edge", "energy")
_WIDTHS = ("sigma", "gamma", "width", "width0")
_DEPTHS = ("strength", "maxtau", "depth0", "cvrfract")


def components_of(model: Model) -> dict[str, SpectralComponent]:
    """Every spectral component on the sky, by "source.component"."""
    return {
        f"{source.name}.{name}": component
        for source in sky_sources(model)
        for name, component in source.components.items()
    }


def matching_names(name: str, known: Iterable[str]) -> list[str]:
    """The component of this name, or all components of the source of this name."""
    return [entry for entry in known if name in (entry, source_of(entry))]


def full_name(name: str, known: Iterable[str]) -> str:
    """The "source.component" of a component, or of a source that has only one."""
    known = list(known)
    matches = matching_names(name, known)
    if len(matches) != 1:
        raise KeyError(f"{name!r} does not name one of the components {known}.")
    return matches[0]


def is_polarized(component: SpectralComponent) -> bool:
    """Whether the component was given a polarization, even one of zero."""
    return not isinstance(polarization_of(component), Unpolarized)


def bounds_of(parameter: Parameter) -> tuple[float, float]:
    """Infinite where there is none."""
    low, high = parameter.bounds
    return -np.inf if low is None else low, np.inf if high is None else high


def is_energy(parameter: Parameter) -> bool:
    """Whether its unit is that of one."""
    return bool(parameter.unit is not None and parameter.unit.is_equivalent(units.keV))


def feature_role(parameter: Parameter) -> str | None:
    """For a parameter of a spectral line or edge, "place", "width" or "depth"."""
    name = parameter.static_name.lower()
    if name in (*_PLACES, *_WIDTHS):
        return ("place" if name in _PLACES else "width") if is_energy(parameter) else None
    return "depth" if name in _DEPTHS else None


def normalizations(source: Source) -> list[Parameter]:
    """The parameters that scale a source's spectrum, or a term of it."""
    energies = np.array([0.5, 2.0, 4.0, 8.0]) * model_energy_per_kev()
    found = {}
    for shape in (component.shape for component in source.components.values()):
        for parameter in Dependencies([shape]).parameters:
            is_scale = parameter.is_normalization or type(parent_of(parameter)) is Constant
            if not is_scale or parameter.has_auxiliary_variable or parameter.value < 0:
                continue
            before = np.sum(shape(energies))
            with values_restored([parameter]):
                value = internal_value(parameter)
                set_internal_value(parameter, value + 0.01 * (abs(value) or 1))
                # astromodels calls an absorbing column a normalization too.
                if np.sum(shape(energies)) >= before:
                    found[id(parameter)] = parameter
    return list(found.values())


def has_polarization_link(component: SpectralComponent) -> bool:
    """Whether a parameter of its polarization is linked. astromodels' clones lose such links."""
    nodes = descendants(polarization_of(component))
    return any(getattr(node, "has_auxiliary_variable", False) for node in nodes)


def has_polarization_links(model: Model) -> bool:
    """Whether any component has such a link."""
    return any(map(has_polarization_link, components_of(model).values()))


def short_name(path: str) -> str:
    """Of a parameter, such as "src.disk kT_2", without the names of the nodes in between."""
    names = path.split(".")
    if names[1:2] != ["spectrum"]:
        return path
    own = names[-3] if names[-2:] == ["Constant", "k"] else names[-1]
    return f"{names[0]}.{names[2]} {own}"
