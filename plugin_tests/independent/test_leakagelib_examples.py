"""LeakageLib's three example observations, against what LeakageLib 2.0.2 finds in them.

Its modulation factor is 2.5% above the CALDB's at low energy, so our degrees are about 0.01 higher.
"""

import numpy as np
import pytest
from astromodels import Disk_on_sphere, ExtendedSource, Model, PointSource, Powerlaw

from plugin_tests.builders import add_variable, error_of, fit, newton, stokes_parameters
from threeml_ixpe import IXPELike, IXPEWarning, steady_rotation, stokes, tabulated_profile

RA, DEC = 288.26452, 19.7735


@pytest.fixture
def example(reference_data, calibration_pack):
    def load(name, **options):
        folder = reference_data / "leakagelib-examples" / name
        with pytest.warns(IXPEWarning, match="no live time|has no date"):
            return IXPELike("ixpe", folder, center=(RA, DEC), radius=280, psf="sky", **options)

    return load


def assert_like_leakagelib(likelihood, parameter, value, error):
    print(parameter.path, parameter.value, error_of(likelihood, parameter))
    assert parameter.value == pytest.approx(value, abs=0.03)
    assert error_of(likelihood, parameter) == pytest.approx(error, rel=0.1)


# The examples have a position angle of exactly 0, for which LeakageLib transposes the PSF.
@pytest.mark.filterwarnings("ignore:The sky PSF fits the image worse:threeml_ixpe.IXPEWarning")
def test_point_source(example):
    source = PointSource("src", RA, DEC, Powerlaw(K=1e-2), polarization=stokes())
    likelihood = newton(Model(source), example("ps"))
    for parameter, value in zip(stokes_parameters(source), (0.503, -0.035), strict=True):
        assert_like_leakagelib(likelihood, parameter, value, 0.074)


def test_disk(example):
    shape = Disk_on_sphere(lon0=RA, lat0=DEC, radius=60 / 3600)
    for parameter in shape.parameters.values():
        parameter.fix = True
    source = ExtendedSource("src", shape, Powerlaw(K=1e-2), polarization=stokes())
    likelihood = newton(Model(source), example("extended"))
    for parameter, value in zip(stokes_parameters(source), (0.475, -0.046), strict=True):
        assert_like_leakagelib(likelihood, parameter, value, 0.078)


def test_pulsar(example):
    polarization = steady_rotation(0.2, 20.0, 360.0)
    angle = polarization.angle.SteadyRotationAngle
    angle.rate.fix = True
    source = PointSource("src", RA, DEC, Powerlaw(K=1e-2), polarization=polarization)
    model, phases = Model(source), np.arange(200) / 200
    law = tabulated_profile(phases, np.sin(np.pi * phases) ** 2, scale=1e-2)
    model.link(source.spectrum.main.shape.K, add_variable(model, "phase"), law)
    likelihood = fit(model, example("pulse", phase=lambda time: 10 * time))
    assert_like_leakagelib(likelihood, polarization.degree.Constant.k, 0.493, 0.073)
    assert angle.angle0.value == pytest.approx(0.8, abs=2)
