"""The sources of an astromodels model, each as a shape and its spectral components."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from astromodels import DiracDelta, Model, SpatialTemplate_2D
from astropy import units

from threeml_ixpe.errors import IXPEError, Option, warn
from threeml_ixpe.io.regions.sky_plane import SkyPlane
from threeml_ixpe.model.dependencies import Dependencies
from threeml_ixpe.model.emission import Emission
from threeml_ixpe.model.polarization import followed_variables
from threeml_ixpe.model.shapes import Field, SkyShape
from threeml_ixpe.model.view import ModelView
from threeml_ixpe.private_api import (
    polarization_of,
    template_image,
)
from threeml_ixpe.typing import Array

_LARGEST_SHARE_OFF_FIELD = 0.02
_UNITS_OF = {"time": (units.s, units.one), "phase": (units.one, units.cycle)}


@dataclass(frozen=True, eq=False)
class Source:
    """One sky shape and the spectral components that share it, and its pattern if it has one."""

    shape: SkyShape
    emissions: tuple[Emission, ...]


def sky_sources(model: Model, view: ModelView | None = None) -> list[Any]:
    """Point and extended sources. A particle source emits only through those."""
    sources = [*model.point_sources.values(), *model.extended_sources.values()]
    return sources if view is None else [source for source in sources if view.sees(source.name)]


def source_of(name: str) -> str:
    """The source in a component's name or a parameter's path. astromodels' names hold no dot."""
    return name.partition(".")[0]


def variables_in_use(model: Model, view: ModelView | None = None) -> set[str]:
    """The names of the independent variables on which any source depends."""
    sources = sky_sources(model, view)
    variables = Dependencies(sources).variables
    for name, allowed in _UNITS_OF.items():
        if name in variables and variables[name].unit not in allowed:
            raise IXPEError(
                f"The variable {name!r} has the unit {variables[name].unit}, but it is the events' "
                f"{name} in {'mission seconds' if name == 'time' else 'cycles'}. Change its unit."
            )
    names = set(variables)
    for source in sources:
        for component in source.components.values():
            names |= followed_variables(polarization_of(component))
    return names


def read_sources(
    model: Model,
    plane: SkyPlane,
    field: Field,
    energy_edges_kev: Array,
    varying: Iterable[str],
    degree_unit: str = "auto",
    view: ModelView | None = None,
) -> list[Source]:
    """Every sky source, given the names of the variables that vary during the observation."""
    varying = tuple(varying)
    sources = []
    for source in sky_sources(model, view):
        emissions = tuple(
            Emission(
                f"{source.name}.{name}", component, energy_edges_kev, varying, degree_unit, view
            )
            for name, component in source.components.items()
        )
        for emission in emissions:
            _check_degree(emission)
        _check_lines(source)
        if plain := tuple(
            emission for emission in emissions if emission.polarization.pattern is None
        ):
            sources.append(Source(SkyShape(source, plane, field), plain))
        for emission in emissions:
            if (pattern := emission.polarization.pattern) is not None:
                shape = SkyShape(source, plane, field, pattern)
                _check_pattern(shape, emission.name, varying)
                sources.append(Source(shape, (emission,)))
    return sources


def refuse_pattern_on_point(name: str) -> None:
    """The error for a component of a point source that has a pattern."""
    raise IXPEError(
        f"{name} is a point source, so its polarization cannot change from place to place. Use "
        "stokes(), or put the pattern on an ExtendedSource."
    )


def _check_pattern(shape: SkyShape, name: str, varying: tuple[str, ...]) -> None:
    assert shape.pattern is not None
    if shape.is_point:
        refuse_pattern_on_point(name)
    if Dependencies(shape.pattern.inputs).varies_with(varying):
        raise IXPEError(
            f"The centre of the pattern of {name} cannot follow time or phase. Unlink it."
        )
    if (share := shape.share_off_field()) > _LARGEST_SHARE_OFF_FIELD:
        message = (
            f"{share:.0%} of the light of {name} lies where its polarization map "
            f"({shape.pattern.field.origin}) has no value"
        )
        if share > 0.99:
            raise IXPEError(f"{message}. Check the map's coordinates.")
        warn(f"{message}, and is taken as unpolarized. Set the map to 0 there if that is meant.")


def _check_lines(source: Any) -> None:
    for component in source.components.values():
        for function in getattr(component.shape, "functions", [component.shape]):
            size = next(iter(function.parameters.values()), None)
            if isinstance(function, DiracDelta) and size is not None and (size.free or size.value):
                raise IXPEError(
                    f"{source.name} has a DiracDelta, which is zero at every energy of a "
                    "response, so it adds no counts. Use a Gaussian with its sigma fixed at 0.02."
                )


def _check_degree(emission: Emission) -> None:
    polarization = emission.polarization
    if polarization.degree_unit == "percent" and polarization.largest_degree == 1:
        raise IXPEError(
            f"The polarization degree of {emission.name} is bounded at 1, but "
            f"{Option('degree_unit', 'percent')} reads that as 1%. Leave {Option('degree_unit')} "
            "out."
        )
    if polarization.degree_unit != "fraction" or polarization.varies:
        return
    degree = np.min(np.hypot(*polarization.now(emission.energies, {})))
    if degree > 2:
        raise IXPEError(
            f"The polarization degree of {emission.name} is {degree:g}, read as a fraction. "
            f"Divide it by 100, or pass {Option('degree_unit', 'percent')}."
        )


def first_position(model: Model) -> tuple[float, float]:
    """RA and Dec of the first source, or of the centre of its shape."""
    for source in sky_sources(model)[:1]:
        if source.name in model.point_sources:
            return float(source.position.get_ra()), float(source.position.get_dec())
        shape = source.spatial_shape
        if {"lon0", "lat0"} <= shape.parameters.keys():
            return float(shape.lon0.value), float(shape.lat0.value)
        if isinstance(shape, SpatialTemplate_2D):
            image, wcs = template_image(shape)
            centre = wcs.pixel_to_world(*(np.array(image.shape[::-1]) - 1) / 2).icrs
            return float(centre.ra.deg), float(centre.dec.deg)
    raise IXPEError(
        "The model's first source has no position to point at. Pass pointing=(ra, dec)."
    )
