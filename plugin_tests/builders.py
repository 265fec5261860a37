"""Small models and fits that many tests start from."""

from dataclasses import replace

import numpy as np
from astromodels import (
    Disk_on_sphere,
    ExtendedSource,
    IndependentVariable,
    Model,
    PointSource,
    Powerlaw,
)
from threeML import DataList, JointLikelihood

from threeml_ixpe import NewtonMinimization, stokes
from threeml_ixpe.io.regions.sky_plane import SkyPlane

RA, DEC = 186.657, -62.770
PLANE = SkyPlane(RA, DEC)
#: The options that take the telescope to be just as it is tabulated, with no parameter.
AS_TABULATED = {"wings": False, "leakage": 1.0, "uneven_background": False}


def powerlaw(norm=1e-2, index=-2.0):
    return Powerlaw(K=norm, index=index)


def sky(east=0.0, north=0.0):
    """RA and Dec at an offset in arcsec from the usual target."""
    return tuple(map(float, PLANE.to_sky(east, north)))


def point(name="src", norm=1e-2, index=-2.0, q=0.0, u=0.0, at=(0, 0), polarization=None):
    spectrum = powerlaw(norm, index)
    return PointSource(name, *sky(*at), spectrum, polarization=polarization or stokes(q, u))


def disk(name="nebula", radius=60.0, norm=1e-2, index=-2.0, q=0.0, u=0.0, at=(0, 0)):
    """A uniform disk of `radius` arcsec, with its place and size fixed."""
    ra, dec = sky(*at)
    shape = Disk_on_sphere(lon0=ra, lat0=dec, radius=radius / 3600)
    for parameter in shape.parameters.values():
        parameter.fix = True
    return ExtendedSource(name, shape, powerlaw(norm, index), polarization=stokes(q, u))


def point_model(**options):
    return Model(point(**options))


def add_variable(model, name):
    variable = IndependentVariable(name, 0.0, "s" if name == "time" else "")
    model.add_independent_variable(variable)
    return variable


def stokes_parameters(source, component="main"):
    polarization = source.spectrum[component].polarization
    return polarization.Q.Constant.k, polarization.U.Constant.k


def fit(model, *plugins, minimizer=None):
    """By Minuit, 3ML's default, for tests of how the plugin works with 3ML."""
    np.random.seed(0)  # noqa: NPY002 - 3ML samples its errors from the global generator
    likelihood = JointLikelihood(model, DataList(*plugins))
    if minimizer is not None:
        likelihood.set_minimizer(minimizer)
    likelihood.fit(quiet=True)
    return likelihood


def newton(model, *plugins):
    """Several times faster, for tests of the physics. `test_minimizer` compares the two."""
    return fit(model, *plugins, minimizer=NewtonMinimization())


def error_of(likelihood, parameter):
    """The symmetric error, in the parameter's own units."""
    index = list(likelihood.likelihood_model.free_parameters).index(parameter.path)
    sigma = np.sqrt(likelihood.covariance_matrix[index, index])
    return sigma * np.log(10) * parameter.value if parameter.has_transformation() else sigma


def pull(likelihood, parameter, truth):
    return (parameter.value - truth) / error_of(likelihood, parameter)


def with_added(data, added):
    """The observation with more events, given for each DU."""
    units = []
    for unit, more in zip(data.detectors, added, strict=True):
        own, other = unit.events.columns(), more.columns()
        events = type(more)(**{name: np.r_[own[name], other[name]] for name in own})
        events = replace(
            events.take(np.argsort(events.time)), row=np.arange(len(events), dtype="u4")
        )
        units.append(replace(unit, events=events))
    return replace(data, detectors=tuple(units))
