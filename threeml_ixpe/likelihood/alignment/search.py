"""A likelihood's model against the images of all its detector units."""

from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
from astromodels import Parameter

from threeml_ixpe.likelihood.alignment.image_fit import CountImage
from threeml_ixpe.likelihood.alignment.offsets import CORE_ARCSEC, Match, OffsetSearch
from threeml_ixpe.likelihood.likelihood import Likelihood
from threeml_ixpe.private_api import values_restored
from threeml_ixpe.typing import Array

# By DU number, east and north in arcsec.
Offsets: TypeAlias = dict[int, tuple[float, float]]

# Within this of a common offset, DUs are taken to share it.
_SHARED_ARCSEC = 10.0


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
        self.by_du = {each.telescope.number: OffsetSearch([each]) for each in images}
        self._joint = OffsetSearch(images)

    def shifts_from(self, offsets: Offsets) -> dict[int, Array]:
        """The further shift of each of these DUs whose image is clearly not at its offset."""
        shifts = {n: self.by_du[n].misalignment(np.array(each)) for n, each in offsets.items()}
        return {number: shift for number, shift in shifts.items() if shift is not None}

    def is_in_place(self) -> bool:
        """Whether the model needs no offset, by each DU and by all together."""
        searches = [*self.by_du.values(), *([self._joint] if len(self.by_du) > 1 else [])]
        return all(search.misalignment(np.zeros(2)) is None for search in searches)

    def alignment(self) -> FoundOffsets:
        """Each DU's offset; one with too few counts takes that of all together."""
        matches = {number: search.best_match() for number, search in self.by_du.items()}
        sure = [each.offset for each in matches.values() if each.is_clear and not each.doubt]
        if len(matches) > 1 and len(sure) < len(matches):
            common = self._joint.best_match()
            is_shared = all(np.hypot(*(each - common.offset)) < _SHARED_ARCSEC for each in sure)
            if is_shared and not common.doubt:
                lost = [n for n, own in matches.items() if own.doubt or not sure]
                matches |= dict.fromkeys(lost, common)
        found: dict[int, Match] = {n: each for n, each in matches.items() if not each.doubt}
        doubt = next((f"the image {each.doubt}" for each in matches.values() if each.doubt), "")
        if not any(each.is_clear for each in found.values()):
            return FoundOffsets({}, doubt or "the evidence is too weak")
        return FoundOffsets({number: rounded(each.offset) for number, each in found.items()}, doubt)


def depends_on_start(likelihood: Likelihood, free: list[Parameter], offsets: Offsets) -> bool:
    """Whether halving or doubling the shapes' free parameters would give other offsets."""
    for factor in (0.5, 2.0) if free and offsets else ():
        with values_restored(free):
            for each in free:
                low, high = each.bounds
                each.value = float(np.clip(each.value * factor, low, high))
            search = ImageSearch(likelihood)
        for number, offset in offsets.items():
            if np.hypot(*(search.by_du[number].best_match().offset - offset)) > CORE_ARCSEC:
                return True
    return False
