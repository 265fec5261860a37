"""How far detectors' images lie from where the model puts them."""

from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
from astromodels import Parameter

from threeml_ixpe.instrument.psf import PIXEL_ARCSEC
from threeml_ixpe.likelihood.alignment.image_fit import (
    SEARCH_PIXELS,
    CountImage,
    ImageFit,
    improvement,
    peak_of,
    refined,
    refined_with_blur,
)
from threeml_ixpe.likelihood.likelihood import Likelihood
from threeml_ixpe.private_api import values_restored
from threeml_ixpe.typing import Array

SEARCH_ARCSEC = SEARCH_PIXELS * PIXEL_ARCSEC
# Beyond this, a brighter neighbour is a likely cause too, and is looked for.
USUAL_OFFSET_ARCSEC = 25.0
CORE_ARCSEC = 3.0
# The best of a few hundred places raises ln L by less than this by chance.
_CLEAR_DELTA_LOG_LIKE = 15.0
# Moving the model needs more: about twice that rise, and more still if the model is wrong.
_CLEAR_SIGMA = 4.0
# The PSF's own errors can tell two equally good matches apart by this much an event.
_PSF_ERROR_PER_EVENT = 1e-3
_MOST_CANDIDATES = 4
# The check that every model gets must be quick, also for a map of many sources.
_MOST_TRIED_IN_A_CHECK = 8

# By DU number, east and north in arcsec.
Offsets: TypeAlias = dict[int, tuple[float, float]]

# Within this of a common offset, DUs are taken to share it.
_SHARED_ARCSEC = 10.0


@dataclass(frozen=True, eq=False)
class Match:
    """Where the model best matches some detectors' images.

    Attributes
    ----------
    offset : ndarray
        Image minus model, toward east and north in arcsec.
    is_clear : bool
        Whether that is clearly better than no offset.
    doubt : str or None
        Why the offset cannot be trusted, if so.
    """

    offset: Array
    is_clear: bool
    doubt: str | None


def _is_better(fits: list[ImageFit], others: list[ImageFit]) -> bool:
    rise = improvement(fits, others)
    return rise.delta_log_like > _CLEAR_DELTA_LOG_LIKE and rise.sigma > _CLEAR_SIGMA


class OffsetSearch:
    """Compares the model with the images of detectors that are taken to share one offset."""

    def __init__(self, detectors: list[CountImage]) -> None:
        self._detectors = detectors
        self._total = sum(detector.total for detector in detectors)

    def _fits(self, images: list[Array], shift: Array | None = None) -> list[ImageFit]:
        return [
            detector.fit(own, shift) for detector, own in zip(self._detectors, images, strict=True)
        ]

    def _peak(self, images: list[Array], amounts: list[Array]) -> Array:
        parts = zip(self._detectors, images, amounts, strict=True)
        return peak_of(np.sum([part.surface(own, mix) for part, own, mix in parts], axis=0))

    def _candidates(
        self, images: list[Array], start: list[ImageFit], most_tried_alone: int
    ) -> list[tuple[float, Array]]:
        """Distinct shifts, best first, each with its rise in ln L to the nearest pixel."""
        n_sources = len(images[0]) - 1
        # A source that is far from its image gets no flux at the start, so others are tried too.
        mixes = [np.full(n_sources, 1 / n_sources)]
        mixes += list(np.eye(n_sources)) if 1 < n_sources <= most_tried_alone else []
        trials = [[fit.amounts for fit in start]]
        trials += [
            [detector.total * np.r_[0.7, 0.3 * mix] for detector in self._detectors]
            for mix in mixes
        ]
        shifts: list[Array] = []
        for shift in (self._peak(images, amounts) for amounts in trials):
            if all(np.hypot(*(shift - other)) > CORE_ARCSEC for other in shifts):
                shifts.append(shift)
        rises = [improvement(self._fits(images, shift), start).delta_log_like for shift in shifts]
        return sorted(zip(rises, shifts, strict=True), key=lambda pair: -pair[0])

    def misalignment(self, offset: Array) -> Array | None:
        """The image's further shift from the model at this offset, if it clearly has one."""
        images = [detector.model_images(offset) for detector in self._detectors]
        rise, shift = self._candidates(images, self._fits(images), _MOST_TRIED_IN_A_CHECK)[0]
        is_off = rise > _CLEAR_DELTA_LOG_LIKE and np.hypot(*shift) > CORE_ARCSEC
        return shift if is_off else None

    def best_match(self) -> Match:
        """Search around the model's own position."""
        images = [detector.model_images(np.zeros(2)) for detector in self._detectors]
        start = self._fits(images)
        candidates = self._candidates(images, start, len(images[0]))[:_MOST_CANDIDATES]
        found = [refined(self._detectors, shift) for _, shift in candidates]
        found.sort(key=lambda pair: -improvement(pair[1], start).delta_log_like)
        offset, fits = found[0]
        is_clear = _is_better(fits, start) and np.hypot(*offset) > CORE_ARCSEC
        return Match(offset, bool(is_clear), self._doubt(images, found))

    def _doubt(self, images: list[Array], found: list[tuple[Array, list[ImageFit]]]) -> str | None:
        (offset, fits), rivals = found[0], found[1:]
        flat = self._fits([own[:1] for own in images])
        is_at_edge = np.abs(offset).max() > SEARCH_ARCSEC - PIXEL_ARCSEC
        if is_at_edge or improvement(fits, flat).delta_log_like < _CLEAR_DELTA_LOG_LIKE:
            return (
                f"shows no source clearly enough to align on, within {SEARCH_ARCSEC:.0f} arcsec of "
                "the model"
            )
        margin = max(_CLEAR_DELTA_LOG_LIKE / 2, _PSF_ERROR_PER_EVENT * self._total)
        # A false match would hardly fall just where the model already is.
        for other, others in rivals if np.hypot(*offset) > CORE_ARCSEC else ():
            is_apart = np.hypot(*(other - offset)) > 2 * CORE_ARCSEC
            if is_apart and improvement(fits, others).delta_log_like < margin:
                return (
                    f"matches the model about equally well at {offset_text(offset)} and at "
                    f"{offset_text(other)} (arcsec)"
                )
        if np.hypot(*offset) > USUAL_OFFSET_ARCSEC and self._has_source_in_place(offset):
            return (
                "shows a source near the model's position, and a brighter one at "
                f"{offset_text(offset)} (arcsec) that the model lacks"
            )
        return None

    def _has_source_in_place(self, offset: Array) -> bool:
        """Whether a second copy of the model, within the usual offset, is needed too.

        A blur or a drift adds light on opposite sides alike, and a second source on one.
        """
        offset, _, blur = refined_with_blur(self._detectors, offset)
        moved = [detector.model_images(offset, None, blur) for detector in self._detectors]
        turns = np.arange(6) * np.pi / 3
        for place in [np.zeros(2), *(12.0 * np.column_stack([np.cos(turns), np.sin(turns)]))]:
            apart, alike = [], []
            for detector, first in zip(self._detectors, moved, strict=True):
                near, far = (detector.model_images(at)[1:] for at in (place, 2 * offset - place))
                alike.append(np.concatenate([first, near + far]))
                apart.append(np.concatenate([alike[-1], near]))
            paired = self._fits(apart)
            amounts = np.sum([fit.amounts for fit in paired], axis=0)
            main, _, second = np.split(amounts[1:], 3)
            rise = improvement(paired, self._fits(alike)).delta_log_like
            if rise > _CLEAR_DELTA_LOG_LIKE and second.sum() > 0.01 * main.sum():
                return True
        return False


def offset_text(offset: Array | tuple[float, float]) -> str:
    """As in "+9.3 east, -1.2 north"."""
    return f"{offset[0]:+.1f} east, {offset[1]:+.1f} north"


@dataclass(frozen=True)
class FoundOffsets:
    """The offsets that are beyond doubt, and why any other DU that is off has none."""

    offsets: Offsets = field(default_factory=dict)
    doubt: str = ""


def rounded(offset: Array) -> tuple[float, float]:
    """To 0.01 arcsec."""
    return round(float(offset[0]), 2), round(float(offset[1]), 2)


class ImageSearch:
    """Asks where each DU's image lies, for the shapes as they are when this is made."""

    def __init__(self, likelihood: Likelihood) -> None:
        images = [CountImage(likelihood, i) for i in range(len(likelihood.dataset.telescopes))]
        self.by_du = {image.telescope.number: OffsetSearch([image]) for image in images}
        self._joint = OffsetSearch(images)

    def shifts_from(self, offsets: Offsets) -> dict[int, Array]:
        """The further shift of each of these DUs whose image is clearly not at its offset."""
        shifts = {n: self.by_du[n].misalignment(np.array(offset)) for n, offset in offsets.items()}
        return {number: shift for number, shift in shifts.items() if shift is not None}

    def is_in_place(self) -> bool:
        """Whether the model needs no offset, by each DU and by all together."""
        searches = [*self.by_du.values(), *([self._joint] if len(self.by_du) > 1 else [])]
        return all(search.misalignment(np.zeros(2)) is None for search in searches)

    def alignment(self) -> FoundOffsets:
        """Each DU's offset; one with too few counts takes that of all together."""
        matches = {number: search.best_match() for number, search in self.by_du.items()}
        sure = [match.offset for match in matches.values() if match.is_clear and not match.doubt]
        if len(matches) > 1 and len(sure) < len(matches):
            common = self._joint.best_match()
            is_shared = all(np.hypot(*(offset - common.offset)) < _SHARED_ARCSEC for offset in sure)
            if is_shared and not common.doubt:
                lost = [n for n, own in matches.items() if own.doubt or not sure]
                matches |= dict.fromkeys(lost, common)
        found: dict[int, Match] = {n: match for n, match in matches.items() if not match.doubt}
        doubt = next((f"the image {match.doubt}" for match in matches.values() if match.doubt), "")
        if not any(match.is_clear for match in found.values()):
            return FoundOffsets({}, doubt or "the evidence is too weak")
        return FoundOffsets(
            {number: rounded(match.offset) for number, match in found.items()}, doubt
        )


def depends_on_start(likelihood: Likelihood, free: list[Parameter], offsets: Offsets) -> bool:
    """Whether halving or doubling the shapes' free parameters would give other offsets."""
    for factor in (0.5, 2.0) if free and offsets else ():
        with values_restored(free):
            for parameter in free:
                low, high = parameter.bounds
                parameter.value = float(np.clip(parameter.value * factor, low, high))
            search = ImageSearch(likelihood)
        for number, offset in offsets.items():
            if np.hypot(*(search.by_du[number].best_match().offset - offset)) > CORE_ARCSEC:
                return True
    return False
