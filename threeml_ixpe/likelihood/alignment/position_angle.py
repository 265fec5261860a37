"""Whether the sky PSF, turned by the position angle, is the right way round."""

import numpy as np

from threeml_ixpe.errors import Option, warn
from threeml_ixpe.instrument.psf import SkyPSF, round_psf
from threeml_ixpe.likelihood.alignment.image_fit import CountImage, improvement, refined_with_blur
from threeml_ixpe.likelihood.likelihood import Likelihood

_LEAST_POINT_SOURCE_COUNTS = 500
_CLEAR_SIGMA = 4.0


def check_position_angles(likelihood: Likelihood) -> None:
    """Warn if a point source's image clearly prefers the round PSF to the turned one."""
    telescopes = likelihood.dataset.telescopes
    is_point = np.array([False, *(source.shape.is_point for source in likelihood.sources)])
    if not (isinstance(telescopes[0].psf, SkyPSF) and is_point.any()):
        return
    likelihood.corrections.update()
    optics, doubted = likelihood.corrections.optics, []
    for index, telescope in enumerate(telescopes):
        image, offset = CountImage(likelihood, index), np.array(optics[index][1:])
        if image.total < _LEAST_POINT_SOURCE_COUNTS:
            continue
        psfs = round_psf(telescope.number), telescope.psf
        plain, turned = (image.fit(image.model_images(offset, psf)) for psf in psfs)
        if plain.amounts[is_point].sum() < _LEAST_POINT_SOURCE_COUNTS:
            continue
        if improvement([turned], [plain]).sigma > 0:
            continue
        # A blur washes the PSF's pattern out, and must not be taken for a wrong angle.
        rise = improvement(*(refined_with_blur([image], offset, psf)[1] for psf in psfs))
        if rise.sigma > _CLEAR_SIGMA:
            doubted.append(f"DU{telescope.number} ({rise.sigma:.0f} sigma)")
    if doubted:
        warn(
            f"The sky PSF fits the image worse than the round one on {', '.join(doubted)}, so the "
            "position angle may be wrong, or the model lacks a source. Pass "
            f"{Option('psf', 'round')}, or correct the angles with "
            f"{Option('position_angles', '')}."
        )
