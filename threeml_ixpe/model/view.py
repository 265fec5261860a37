"""What one observation sees of a model that it shares with others."""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

from astromodels import Model, Parameter

from threeml_ixpe.model.dependencies import Dependencies
from threeml_ixpe.private_api import internal_value, set_silently


@lru_cache(1024)
def _forward(transformation: Any, value: float) -> float:
    """astromodels reads its configuration at each call, which is slower than a small fit's sum."""
    return value if transformation is None else float(transformation.forward(value))


class OwnParameter(NamedTuple):
    """`own` takes the place of the model's `shared` in one observation."""

    shared: Parameter
    own: Parameter


def none_replaced(pairs: Iterable[OwnParameter], nodes: Iterable[Any]) -> bool:
    """Whether some nodes of the model are the same for all the observations of these pairs."""
    replaced = {id(pair.shared) for pair in pairs}
    return not replaced or replaced.isdisjoint(map(id, Dependencies(nodes).parameters))


@dataclass(eq=False)
class ModelView:
    """By default the whole model as it is.

    Attributes
    ----------
    pairs : tuple of OwnParameter
    source : str or None
        The name of the only source that is seen.
    """

    pairs: tuple[OwnParameter, ...] = ()
    source: str | None = None

    def sees(self, source: str) -> bool:
        """Whether the source of this name sends the observation any light."""
        return self.source in (None, source)

    def state(self) -> list[Any]:
        """Equal states replace the same parameters by the same values."""
        return [(id(shared), own.value) for shared, own in self.pairs]

    def inputs(self, nodes: Iterable[Any]) -> list[Parameter]:
        """The parameters on which some nodes of the model depend, for this observation."""
        parameters, own = Dependencies(nodes).parameters, {id(p.shared): p.own for p in self.pairs}
        stand_ins = Dependencies(own[id(p)] for p in parameters if id(p) in own).parameters
        return [p for p in parameters if id(p) not in own] + stand_ins

    def applied(self) -> AbstractContextManager[None]:
        """Lend the model the observation's own values."""
        return self._lent() if self.pairs else nullcontext()

    @contextmanager
    def _lent(self) -> Iterator[None]:
        values = [_forward(shared.transformation, float(own.value)) for shared, own in self.pairs]
        saved = [internal_value(pair.shared) for pair in self.pairs]
        try:
            for pair, value in zip(self.pairs, values, strict=True):
                set_silently(pair.shared, value)
            yield
        finally:
            for pair, value in zip(self.pairs, saved, strict=True):
                set_silently(pair.shared, value)

    @contextmanager
    def sharing(self, parameters: Iterable[Parameter]) -> Iterator[None]:
        """See the model's own values of these for a while."""
        pairs, lifted = self.pairs, set(map(id, parameters))
        try:
            self.pairs = tuple(pair for pair in pairs if id(pair.shared) not in lifted)
            yield
        finally:
            self.pairs = pairs

    def within(self, model: Model) -> "ModelView":
        """The same view of a copy of the model."""
        held = (pair for pair in self.pairs if all(p.path in model for p in pair))
        return replace(self, pairs=tuple(OwnParameter(*(model[p.path] for p in q)) for q in held))
