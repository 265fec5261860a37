"""Other maxima of ln L that fit the data nearly as well as the best."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from astromodels import Model

from threeml_ixpe.fitting.newton.climbing import Maximum
from threeml_ixpe.fitting.newton.objective import Objective
from threeml_ixpe.fitting.search import RIVAL_WINDOW
from threeml_ixpe.model.sources import sky_sources
from threeml_ixpe.private_api import values_restored
from threeml_ixpe.typing import Array

_MOST_NAMED = 3


@dataclass(frozen=True)
class Rival:
    """Another maximum: how much lower its ln L is, and its values by path.

    `differing` names the sources' parameters that are more than their error away, farthest first.
    """

    delta_log_like: float
    values: Mapping[str, float]
    differing: tuple[str, ...]

    def __str__(self) -> str:
        named = [
            f"{_short(path)} = {self.values[path]:.4g}" for path in self.differing[:_MOST_NAMED]
        ]
        side = "lower" if self.delta_log_like >= 0 else "higher"
        return f"{abs(self.delta_log_like):.1f} {side} in ln L, at {', '.join(named)}"


def _short(path: str) -> str:
    """Such as "src.disk kT_2", without the names of the nodes in between."""
    names = path.split(".")
    if names[1:2] != ["spectrum"]:
        return path
    own = names[-3] if names[-2:] == ["Constant", "k"] else names[-1]
    return f"{names[0]}.{names[2]} {own}"


def rivals_of(
    objective: Objective, model: Model, maxima: Sequence[Maximum], covariance: Array
) -> tuple[Rival, ...]:
    """Those of the maxima after the first that its errors do not cover."""
    of_sources, rivals = set(map(id, objective.among(*sky_sources(model)))), []
    errors = np.sqrt(np.diag(covariance))
    paths = [parameter.path for parameter in objective.parameters]
    is_shown = np.array([id(parameter) in of_sources for parameter in objective.parameters])
    kept = [each.values for each in maxima[:1]]
    for maximum in maxima[1:]:
        delta = maxima[0].log_like - maximum.log_like
        distances = np.abs(maximum.values - kept) / errors * is_shown
        # On the best maximum's own slope, a point is sqrt(2 delta) errors away at most.
        is_apart = distances[0].max() > max(1.5 * np.sqrt(2 * abs(delta)), 1)
        if delta < RIVAL_WINDOW and is_apart and (distances.max(axis=1) > 1).all():
            kept.append(maximum.values)
            with values_restored(objective.parameters):
                objective.move_to(maximum.values)
                values = {each.path: float(each.value) for each in objective.parameters}
            differing = tuple(paths[i] for i in np.argsort(-distances[0]) if distances[0, i] > 1)
            rivals.append(Rival(delta, values, differing))
    return tuple(rivals)


def rivals_text(rivals: Sequence[Rival]) -> str:
    """A sentence for a warning or a note."""
    if len(rivals) == 1:
        return f"Another maximum fits nearly as well: {rivals[0]}. The errors do not cover it."
    return (
        f"{len(rivals)} other maxima fit nearly as well; the best is {rivals[0]}. The errors do "
        "not cover them."
    )
