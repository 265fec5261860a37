"""Simulated remnants for the polarization map, and a plain binned map to compare it with."""

import numpy as np
from astromodels import ExtendedSource, Model, PointSource, Powerlaw, SpatialTemplate_2D

from benchmarks.studies.fitting import DEC, RA
from threeml_ixpe import stokes
from threeml_ixpe.io.regions.sky_plane import SkyPlane
from threeml_ixpe.prepare.chandra_files import write_template

PLANE = SkyPlane(RA, DEC)
SHELL_ARCSEC = (95.0, 125.0)
POINT_ARCSEC = (22.0, -9.0)
# Photons / (s cm^2 keV) at 1 keV. The point source is much the harder.
SHELL_SPECTRUM, POINT_SPECTRUM = (0.3, -2.6), (0.03, -1.2)


def shell(folder, polarization, radii=SHELL_ARCSEC, name="shell"):
    """An even ring with sharp edges. Its template is written to `folder`."""
    half = int(radii[1]) + 2
    radius = np.hypot(*np.mgrid[-half : half + 1, -half : half + 1])
    path = folder / f"{name}.fits"
    if not path.exists():
        image = 1.0 * ((radii[0] <= radius) & (radius < radii[1]))
        write_template(path, image, PLANE.wcs(1.0, (half + 1, half + 1)), {})
    spectrum = Powerlaw(K=SHELL_SPECTRUM[0], index=SHELL_SPECTRUM[1])
    return ExtendedSource(
        name, SpatialTemplate_2D(fits_file=str(path)), spectrum, polarization=polarization
    )


def shell_and_point(folder, of_shell=None, of_point=None):
    spectrum = Powerlaw(K=POINT_SPECTRUM[0], index=POINT_SPECTRUM[1])
    place = map(float, PLANE.to_sky(*POINT_ARCSEC))
    point = PointSource("point", *place, spectrum, polarization=of_point or stokes())
    return Model(shell(folder, of_shell or stokes()), point)


def binned_map(data, table, side):
    """Pulls of the events' plain q and u in a map's squares: no PSF, leakage or weights."""

    def square(east, north):
        return (np.rint(east / side) * 1000 + np.rint(north / side) + 100_100).astype(int)

    own, sums = square(*PLANE.to_plane(table["ra"], table["dec"])), 0
    for events in (detector.events for detector in data.detectors):
        keep = (events.channel >= 50) & (events.channel < 200)
        index = square(events.east[keep], events.north[keep])
        weights = (None, events.q[keep], events.u[keep])
        sums = sums + np.array([np.bincount(index, each, 200_000)[own] for each in weights])
    return sums[1:] / np.sqrt(sums[0] / 2)


def radial_chi2(table, stokes_pair, covariance):
    """Of the radial Stokes parameter around the point source and the shell, inside and out.

    Leakage is radial outside a source and tangential within, so each ring is tested by itself.
    """
    east, north = PLANE.to_plane(table["ra"], table["dec"])
    patterns, from_centre = [], np.hypot(east, north)
    near = np.hypot(east - POINT_ARCSEC[0], north - POINT_ARCSEC[1]) < 50
    rings = [(POINT_ARCSEC, near)] + [
        ((0, 0), ~near & (from_centre >= low) & (from_centre < high))
        for low, high in ((0, SHELL_ARCSEC[0]), SHELL_ARCSEC, (SHELL_ARCSEC[1], np.inf))
    ]
    for (x, y), is_own in rings:
        twice = 2 * np.arctan2(east - x, north - y)
        if is_own.any():
            patterns.append(np.r_[np.cos(twice) * is_own, np.sin(twice) * is_own])
    weighted = np.linalg.solve(covariance, np.transpose(patterns))
    scores = np.ravel(stokes_pair) @ weighted
    return float(scores @ np.linalg.solve(patterns @ weighted, scores)), len(patterns)
