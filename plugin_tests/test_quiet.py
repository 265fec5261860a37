"""Ordinary use logs no warning, and astromodels' real ones still come through."""

import logging

import numpy as np
import pytest
from astromodels import (
    Model,
    Parameter,
    SpatialTemplate_2D,
    clone_model,
)
from astropy.io import fits
from threeML import DataList, JointLikelihood

from plugin_tests.builders import DEC, PLANE, RA, point, point_model
from threeml_ixpe import (
    IXPELike,
    best_fit,
    polarization_in_bins,
    radial_stokes,
    simulate_observation,
)


@pytest.fixture
def logged():
    messages, handler = [], logging.Handler(logging.WARNING)
    handler.emit = lambda record: messages.append(record.getMessage())
    names = [
        name
        for name in logging.root.manager.loggerDict
        if name.startswith(("astromodels", "threeML"))
    ]
    for name in names:
        logging.getLogger(name).addHandler(handler)
    yield messages
    for name in names:
        logging.getLogger(name).removeHandler(handler)


def test_fits_refits_and_copies_are_quiet(logged):
    model = point_model(norm=0.1, q=0.3)
    plugin = IXPELike("ixpe", simulate_observation(model, exposure=1e4, rng=1))
    JointLikelihood(model, DataList(plugin)).fit(quiet=True)
    polarization_in_bins(best_fit(JointLikelihood(model, DataList(plugin))), energy=2)
    copy = clone_model(Model(point(polarization=radial_stokes((RA, DEC), free_center=True))))
    assert copy.src.spectrum.main.polarization.Q.value.ra.value == RA
    assert logged == []


def test_a_template_is_loaded_quietly(logged, tmp_path):
    image = np.full((10, 10), 1 / (100 * np.radians(5 / 3600) ** 2))
    fits.writeto(path := tmp_path / "template.fits", image, PLANE.wcs(5, (5, 5)).to_header())
    SpatialTemplate_2D(fits_file=str(path))
    assert logged == []


def test_real_warnings_are_kept(logged):
    model = point_model()
    for value in (1.0, 2.0):
        model.add_external_parameter(Parameter("twice", value))
    model.twice.min_value = 5.0
    for text in ("Overwriting it", "below the new minimum"):
        assert any(text in message for message in logged), text
