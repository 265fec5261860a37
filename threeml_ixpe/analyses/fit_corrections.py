"""The corrections of the instrument that `threeml-ixpe fit` makes: blur, DU factors and gain."""

from dataclasses import dataclass

import numpy as np

from threeml_ixpe.errors import warn
from threeml_ixpe.likelihood.corrections import BLUR_KEY, area_key
from threeml_ixpe.plugin.access import likelihood_of
from threeml_ixpe.plugin.ixpe_like import IXPELike
from threeml_ixpe.private_api import values_restored

# Sigmas in arcsec. The image asks for a blur if one of them raises ln L by three sigma.
_BLURS_ARCSEC, _BLUR_DELTA_LOG_LIKE = (1.0, 2.0, 4.0, 7.0, 11.0, 16.0), 4.5
_USUAL_BLUR_ARCSEC = 11.0
# With fewer counts a factor is noisier than 8%, and the DUs differ by less than that.
_LEAST_COUNTS_PER_DU = 300
_FACTOR_BOUNDS = 0.5, 2.0


@dataclass(frozen=True)
class AskedCorrections:
    """What the user asked for. None leaves the choice to the data.

    `blur` is a sigma in arcsec to hold, or "fit".
    """

    blur: float | str | None = None
    du_factors: bool | None = None
    gain: bool = False

    def set_asked(self, plugin: IXPELike) -> None:
        """Before the first fit."""
        if self.blur == "fit":
            plugin.use_psf_blur()
        elif self.blur is not None:
            plugin.fix_psf_blur(float(self.blur))
        if self.du_factors:
            _free_factors(plugin)
        if self.gain:
            plugin.use_gain_correction()

    def free_needed(self, plugin: IXPELike) -> bool:
        """After a first fit, free what the data ask for, and say whether they ask for anything.

        What a saved model already holds stays as it is.
        """
        held = {name.removeprefix(f"{plugin.name}_") for name in plugin.nuisance_parameters}
        numbers, likelihood = plugin.dataset.detector_numbers, likelihood_of(plugin)
        needs_factors = (
            self.du_factors is None
            and len(numbers) > 1
            and likelihood.source_counts() > _LEAST_COUNTS_PER_DU * len(numbers)
            and held.isdisjoint(map(area_key, numbers))
        )
        blur = 0.0 if BLUR_KEY in held else _needed_blur(plugin)
        if needs_factors:
            _free_factors(plugin)
        if blur:
            plugin.use_psf_blur(blur)
        return needs_factors or bool(blur)


def _free_factors(plugin: IXPELike) -> None:
    """The first DU sets the flux."""
    others = plugin.dataset.detector_numbers[1:]
    plugin.use_effective_area_correction(*_FACTOR_BOUNDS, detectors=others)


def _needed_blur(plugin: IXPELike) -> float:
    """The best of a few, with all else as fitted; 0 if none is clearly better than no blur."""
    likelihood = likelihood_of(plugin)
    blur, sharp, rises = likelihood.nuisance[BLUR_KEY], likelihood.log_like(), []
    with values_restored([blur]):
        for blur.value in _BLURS_ARCSEC:
            rises.append(likelihood.log_like() - sharp)
            if rises[-1] < max(rises):
                break
    return _BLURS_ARCSEC[np.argmax(rises)] if max(rises) > _BLUR_DELTA_LOG_LIKE else 0.0


def check_blur(plugin: IXPELike) -> None:
    """Warn of a fitted blur that a drift of the boom hardly explains."""
    blur = likelihood_of(plugin).nuisance[BLUR_KEY]
    if blur.free and blur.value > _USUAL_BLUR_ARCSEC:
        warn(
            f"The image is blurred by {blur.value:.0f} arcsec, more than a drift of the boom "
            "usually gives. The source may be a small nebula, and q and u its mean."
        )
