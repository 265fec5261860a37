"""Whether a model's sources are where the events are, asked once for each placing of them."""

from typing import Any

from threeml_ixpe.errors import IXPEError, warn
from threeml_ixpe.likelihood.alignment import check_alignment
from threeml_ixpe.likelihood.likelihood import Likelihood

_POSITION_NAMES = ("ra", "dec", "l", "b", "lon0", "lat0")


def check_reach(likelihood: Likelihood) -> None:
    """Warn of sources too far away to add any light; refuse a model with no others."""
    lost = [
        weights.layering.shape.name
        for weights in likelihood.source_weights
        if not any(len(layer.points.east) for layer in weights.layers)
    ]
    message = (
        f"No light from {', '.join(lost)} reaches the region "
        f"({likelihood.dataset.selected.cuts.region.description}): it is off IXPE's field. "
        "Check its coordinates (ICRS degrees), and its size or template."
    )
    if lost and len(lost) == len(likelihood.sources):
        raise IXPEError(message)
    if lost:
        warn(message)


def check_placement(likelihood: Likelihood, seen: set[Any]) -> None:
    """Check reach and alignment, unless every source is in `seen`; then add them to it.

    The clones and the null models that 3ML's tools make thus pass without a word.
    """
    parameters = {s.shape.name: s.shape.dependencies.parameters for s in likelihood.sources}
    placings = {
        (name, *(None if p.free or p.has_auxiliary_variable else float(p.value) for p in own))
        for name, own in parameters.items()
    }
    if placings <= seen:
        return
    check_reach(likelihood)
    seen |= placings
    all_can_move = all(
        any(p.free and p.name in _POSITION_NAMES for p in own) for own in parameters.values()
    )
    nuisance = likelihood.nuisance
    if not (
        all_can_move or any(nuisance[key].free for key in nuisance if key.startswith("offset_"))
    ):
        check_alignment(likelihood)
