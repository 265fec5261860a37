"""Starts for a fit in which observations have parameters of their own."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace

from astromodels import Model, Parameter

from threeml_ixpe.fitting.components import components_of
from threeml_ixpe.fitting.newton.objective import EventPart, Objective, TetherPart
from threeml_ixpe.fitting.search.normalizations import set_value
from threeml_ixpe.model.sources import sky_sources
from threeml_ixpe.model.view import OwnParameter
from threeml_ixpe.private_api import polarization_of, set_internal_value, values_restored

#: Leaves an objective's parameters at the highest maximum that it finds.
Maximizer = Callable[[Objective], object]


def _free_pairs(objective: Objective, part: EventPart) -> list[OwnParameter]:
    return [pair for pair in part.likelihood.view.pairs if objective.only([pair.own]).parameters]


def _fit_as_shared(
    objective: Objective, pairs: Sequence[OwnParameter], others: Sequence[Parameter], fit: Maximizer
) -> None:
    """The searches work on the model's own parameters, so those stand in for their stand-ins."""
    shared = list({id(pair.shared): pair.shared for pair in pairs}.values())
    with values_restored(shared), ExitStack() as stack:
        for pair in pairs:
            set_value(pair.shared, pair.own.value)
        for likelihood in objective.likelihoods:
            stack.enter_context(likelihood.view.sharing(shared))
        fit(replace(objective, parameters=[*shared, *others]))
        for pair in pairs:
            set_value(pair.own, pair.shared.value)


def _centre_tethers(objective: Objective) -> None:
    for tether in objective.tethers:
        set_internal_value(tether.shared, tether.mean())


def starts_by_observation(objective: Objective, model: Model, fit: Maximizer) -> Iterator[None]:
    """Each plugin is fitted alone, in what no plugin with more events has settled.

    Polarizations that differ are also tried as if they were shared, since one observation may be
    too faint to find its own.
    """
    events = [part for part in objective.parts if isinstance(part, EventPart)]
    events.sort(key=lambda part: -len(part.likelihood.dataset.selected.events))
    unsettled = objective.without(tether.shared for tether in objective.tethers)
    for part in events:
        pairs = _free_pairs(unsettled, part)
        view, nuisance = part.likelihood.view, part.likelihood.nuisance
        seen = unsettled.only(view.inputs([*sky_sources(model, view), *nuisance.values()]))
        others = seen.without(pair.own for pair in pairs).parameters
        _fit_as_shared(replace(objective, parts=[part]), pairs, others, fit)
        unsettled = unsettled.without(seen.parameters)
    _centre_tethers(objective)
    yield
    nodes = list(map(polarization_of, components_of(model).values()))
    pairs = [pair for part in events for pair in _free_pairs(objective, part)]
    of_nodes = set(map(id, replace(objective, parameters=[p.shared for p in pairs]).among(*nodes)))
    if pairs := [pair for pair in pairs if id(pair.shared) in of_nodes]:
        others = objective.without(pair.shared for pair in pairs).among(*nodes)
        parts = [part for part in objective.parts if not isinstance(part, TetherPart)]
        _fit_as_shared(replace(objective, parts=parts), pairs, others, fit)
        _centre_tethers(objective)
        yield
