"""What would go wrong with a model silently or late."""

from typing import Any

from astromodels import LinearPolarization, Model, Parameter, PointSource, StokesPolarization
from astromodels.sources.source import Source

from threeml_ixpe.errors import IXPEError, warn
from threeml_ixpe.model.dependencies import Dependencies, descendants
from threeml_ixpe.model.functions.patterns import PatternTerm
from threeml_ixpe.model.functions.profiles import TabulatedProfile
from threeml_ixpe.model.functions.tables import table_span
from threeml_ixpe.model.functions.varying_polarization import TabulatedDegree
from threeml_ixpe.model.sources import refuse_pattern_on_point, sky_sources, source_of
from threeml_ixpe.model.view import ModelView
from threeml_ixpe.private_api import (
    children_of,
    parent_of,
    polarization_of,
)
from threeml_ixpe.typing import Array


def _parts_that_lose_links(source: Source) -> list[Any]:
    position = [source.position] if isinstance(source, PointSource) else []
    return [*position, *map(polarization_of, source.components.values())]


def links_lost_in_copies(model: Model) -> list[str]:
    """The paths of the linked parameters in positions and polarizations."""
    return [
        node.path
        for source in sky_sources(model)
        for part in _parts_that_lose_links(source)
        for node in descendants(part)
        if isinstance(node, Parameter) and node.has_auxiliary_variable
    ]


def check_fittable(model: Model) -> None:
    """Refuse a model whose fit could not be stored, and warn of links that would be lost."""
    for source in sky_sources(model):
        for component in source.components.values():
            polarization = polarization_of(component)
            terms = (getattr(term, "value", None) for term in children_of(polarization).values())
            if source.name in model.point_sources and any(
                isinstance(t, PatternTerm) for t in terms
            ):
                refuse_pattern_on_point(source.name)
            if isinstance(polarization, StokesPolarization) and any(
                isinstance(polarization[key], Parameter) for key in "QU"
            ):
                raise IXPEError(
                    f"{polarization.path} is a StokesPolarization of plain numbers, which "
                    "astromodels keeps from being negative and cannot copy, so no fit result "
                    "could be built. Use threeml_ixpe.stokes(q, u)."
                )
    if lost := links_lost_in_copies(model):
        warn(
            f"The link on {', '.join(lost)} is evaluated correctly here, but astromodels drops it "
            "when the model is copied, saved or pickled: the law's parameters will be missing from "
            "jl.results, and compute_TS, goodness of fit and saved models will not have the link. "
            "For a polarization that varies, use rotating_vector, steady_rotation or "
            "tabulated_polarization instead."
        )


def _follows_time(node: object) -> bool:
    if not (isinstance(node, Parameter) and node.has_auxiliary_variable):
        return False
    return bool(node.auxiliary_variable[0].name == "time")


def check_tables_reach(model: Model, span_s: Array, view: ModelView | None = None) -> None:
    """Refuse a table in time that lies wholly outside an observation, and so would be constant."""
    for node in Dependencies(sky_sources(model, view)).properties:
        function = parent_of(node)
        # A profile may serve as a spectrum too.
        is_table = isinstance(function, TabulatedDegree) or (
            isinstance(function, TabulatedProfile) and _follows_time(parent_of(function))
        )
        if is_table and node.name == "table" and function.variable.value == "time":
            first, last = table_span(node.value)
            if last <= span_s[0] or first >= span_s[1]:
                raise IXPEError(
                    f"The table of {function.path} runs from {first:.10g} to {last:.10g}, and "
                    f"misses the observation, {span_s[0]:.10g} to {span_s[1]:.10g} mission "
                    "seconds. Give it mission seconds, MJDs or dates that cover that."
                )


def check_fitted_model(model: Model) -> None:
    """Warn of what is wrong with the place where a fit has ended."""
    _check_not_stuck(model)
    _check_polarizations_in_tree(model)


def check_order(model: Model) -> None:
    """3ML reads the covariance in the order of a clone, which puts all sources first."""
    in_sources = [source_of(path) in model.sources for path in model.free_parameters]
    if in_sources != sorted(in_sources, reverse=True):
        warn(
            "A source was added after the JointLikelihood was made, so 3ML attaches the errors "
            "in jl.results to the wrong parameters. Make a new JointLikelihood and fit again."
        )


def _check_not_stuck(model: Model) -> None:
    """Warn of a degree, angle or longitude that a fit left on a bound which is none on the sky."""
    for source in sky_sources(model):
        for node in descendants(source):
            is_longitude = isinstance(node, Parameter) and node.name in ("ra", "l", "lon0")
            if (
                is_longitude
                and node.free
                and node.bounds == (0, 360)
                and min(node.value, 360 - node.value) < 1e-6
            ):
                warn(
                    f"The fit ended with {node.path} on its bound of {node.value:.0f} degrees. "
                    "Start from the other side of zero, or fit pointing offsets instead."
                )
        for component in source.components.values():
            polarization = polarization_of(component)
            if not isinstance(polarization, LinearPolarization):
                continue
            degree, angle = (
                Dependencies([polarization[k]]).parameters for k in ("degree", "angle")
            )
            edges = [(p, 0.0) for p in degree if p.min_value == 0 and any(a.free for a in angle)]
            edges += [(p, edge) for p in angle if p.bounds == (0, 180) for edge in (0.0, 180.0)]
            for parameter, edge in edges:
                if parameter.free and abs(parameter.value - edge) < 2e-5 * (
                    parameter.max_value or 1
                ):
                    warn(
                        f"The fit ended with {parameter.path} on its bound of {edge:g}, where a "
                        "minimizer can stop short of the best fit. Fit with best_fit, or use "
                        "threeml_ixpe.stokes(), whose q and u have no such edge."
                    )


def _check_polarizations_in_tree(model: Model) -> None:
    """Warn of a function that was assigned to a term's `value`, which astromodels overlooks."""
    for source in sky_sources(model):
        for component in source.components.values():
            for term in children_of(polarization_of(component)).values():
                if not isinstance(term, Parameter) and not any(
                    child is term.value for child in children_of(term).values()
                ):
                    warn(
                        f"The function of {term.path} was replaced. The likelihood follows the new "
                        "one, but astromodels still fits, saves and reports the old one. Make the "
                        "source anew with the polarization that you want."
                    )
