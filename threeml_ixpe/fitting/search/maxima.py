"""Climb from many starts, and keep the maxima that are found."""

from collections.abc import Iterable, Sequence
from itertools import chain

import numpy as np
from astromodels import Model, Parameter

from threeml_ixpe.fitting.newton.climbing import Maximum, climb
from threeml_ixpe.fitting.newton.objective import Objective
from threeml_ixpe.fitting.search import RIVAL_WINDOW
from threeml_ixpe.fitting.search.normalizations import free_normalizations, set_normalizations
from threeml_ixpe.fitting.search.polarizations import polarization_searches
from threeml_ixpe.fitting.search.spectra import spectrum_searches
from threeml_ixpe.private_api import values_restored
from threeml_ixpe.typing import Array

_SAME_LOG_LIKE = 5e-3
_MOST_ROUNDS, _ROUGH, _TOLERANCE = 3, 0.05, 3e-4
# The user's own start is tried if its ln L is within this of the best.
_SLACK = 40.0
# A spectrum is scanned again after a gain that large, which changes the counts in its bands.
_NEW_BANDS = 20.0
_HARDER = 3.0


class Search:
    """Looks for the highest maximum of an objective. Its parameters are left at the best so far.

    Attributes
    ----------
    maxima : list of Maximum
        The distinct ones that were found, the highest first.
    """

    def __init__(self, objective: Objective, model: Model) -> None:
        self.objective, self._model = objective, model
        self.polarizations = polarization_searches(objective, model)
        self._spectra = spectrum_searches(objective, model)
        self.maxima: list[Maximum] = []
        self._given: Array | None = None

    @property
    def is_needed(self) -> bool:
        """Whether the model is of a kind that can have side maxima."""
        return bool(self.polarizations or self._spectra)

    def from_scratch(self, backgrounds: Sequence[tuple[Parameter, float]]) -> None:
        """Start from the data, and take the model's start values as one more guess."""
        objective, given = self.objective, self.objective.values()
        self._given = given
        for search in self.polarizations:
            search.weaken()
        held = [parameter for search in self.polarizations for parameter in search.parameters]
        steady = objective.without(held)
        set_normalizations(steady, free_normalizations(objective, self._model), backgrounds)
        for spectrum in self._spectra:
            next(spectrum.starts(), None)
        # With no polarization yet, nothing holds the centre of a pattern.
        shapes = [
            source.shape for likelihood in objective.likelihoods for source in likelihood.sources
        ]
        centres = [
            parameter for shape in shapes if shape.pattern for parameter in shape.pattern.inputs
        ]
        climb(steady.without(centres), _ROUGH, is_rough=True)
        if not self.is_needed:
            return
        self.from_here()
        # The user may know a start that no scan tries.
        is_held = np.isin(list(map(id, objective.parameters)), list(map(id, held)))
        for start in [given, np.where(is_held, given, objective.values())][: 1 + bool(held)]:
            if objective.log_like(start) > self.maxima[0].log_like - _SLACK:
                self.climb_and_keep()
        objective.move_to(self.maxima[0].values)

    def from_starts(self, starts: Iterable[None]) -> None:
        """Climb from each, scan from the best, and take the model's values as one more guess."""
        objective = self.objective
        self._given = objective.values()
        for _ in starts:
            self.climb_and_keep()
            objective.move_to(self.maxima[0].values)
        if self.is_needed:
            self.from_here()
        if objective.log_like(self._given) > self.maxima[0].log_like - _SLACK:
            self.climb_and_keep()
        objective.move_to(self.maxima[0].values)

    def from_here(self) -> None:
        """Try each scan's starts in turn, with all else at the best values so far."""
        objective = self.objective
        # One scan of one polarization sees all that there is to see.
        for _ in range(_MOST_ROUNDS if self._spectra or len(self.polarizations) > 1 else 1):
            before = objective.log_like()
            for scan in self.polarizations:
                best, *others = self._climbs(objective.only(scan.parameters), scan.starts())
                for other in others:
                    if other.log_like > best.log_like - scan.window:
                        objective.move_to(other.values)
                        self.climb_and_keep()
                objective.move_to(best.values)
            self.climb_and_keep()
            objective.move_to(self.maxima[0].values)
            before = before if self.polarizations else self.maxima[0].log_like
            for spectrum in self._spectra:
                for _ in spectrum.starts():
                    self.climb_and_keep()
                    objective.move_to(self.maxima[0].values)
            if self.maxima[0].log_like < before + (1 if self.polarizations else _NEW_BANDS):
                break

    def try_harder(self) -> None:
        """Many more starts for each spectrum, and a climb from the user's own."""
        for spectrum in self._spectra:
            self.replace_best()
            for _ in spectrum.starts(_HARDER):
                self.climb_and_keep()
                self.objective.move_to(self.maxima[0].values)
        if self._spectra and self._given is not None:
            self.objective.move_to(self._given)
            self.climb_and_keep()

    def continue_from(self, earlier: "Search") -> None:
        """Climb again from the maxima of a likelihood that was nearly the same."""
        self._given = earlier._given
        for maximum in earlier.maxima:
            if maximum.log_like >= earlier.maxima[0].log_like - RIVAL_WINDOW - 1:
                self.objective.move_to(maximum.values)
                self.climb_and_keep()
        self.objective.move_to(self.maxima[0].values)

    def replace_best(self) -> None:
        """By the current values, which a finer climb has reached from it."""
        best = Maximum(self.objective.log_like(), self.objective.values())
        self.maxima = [best, *(own for own in self.maxima[1:] if not self._is_same(own, best))]

    def _climbs(self, part: Objective, starts: Iterable[None]) -> list[Maximum]:
        """The distinct ends of climbs in some parameters, from each start and from here."""
        objective, base = self.objective, self.objective.values()
        found: list[Maximum] = []
        for _ in chain(starts, [None]):
            to_beat = found[0].log_like - RIVAL_WINDOW if found else -np.inf
            log_like = climb(part, _TOLERANCE, to_beat=to_beat).log_like
            found = self._with(found, Maximum(log_like, objective.values()))
            objective.move_to(base)
        return found

    def climb_and_keep(self) -> None:
        """From the current values."""
        to_beat = self.maxima[0].log_like - RIVAL_WINDOW if self.maxima else -np.inf
        # A spectrum's starts are nearly maxima already, and its Hessian is costly.
        tolerance, is_rough = (_TOLERANCE, False) if self.polarizations else (_ROUGH, True)
        log_like = climb(self.objective, tolerance, is_rough=is_rough, to_beat=to_beat).log_like
        for search in self.polarizations:
            search.make_conventional()
        self.maxima = self._with(self.maxima, Maximum(log_like, self.objective.values()))

    def _is_same(self, first: Maximum, second: Maximum) -> bool:
        """Whether no valley lies between them. A rough climb may stop anywhere on a plateau."""
        is_level = abs(first.log_like - second.log_like) < _SAME_LOG_LIKE
        # Not halfway, where a third alias may lie.
        between = first.values + 0.382 * (second.values - first.values)
        with values_restored(self.objective.parameters):
            depth = min(first.log_like, second.log_like) - self.objective.log_like(between)
        return depth < (1 if is_level else _ROUGH)

    def _with(self, maxima: list[Maximum], new: Maximum) -> list[Maximum]:
        """Ranked, and each once."""
        kept = []
        for old in maxima:
            if not self._is_same(old, new):
                kept.append(old)
            elif old.log_like > new.log_like:
                new = old
        return sorted([*kept, new], key=lambda maximum: -maximum.log_like)
