"""LeakageLib 2.0.2 on the same files and model, through its documented interface."""

import contextlib
import importlib.util
import io
import logging

import numpy as np

from benchmarks.speed import scenes

_PIXEL_ARCSEC = 2.9729


def is_available():
    return importlib.util.find_spec("leakagelib") is not None


def quietly():
    return contextlib.redirect_stdout(io.StringIO())


def load():
    with quietly():
        import leakagelib
    logging.getLogger("ixpeobssim").setLevel(logging.ERROR)
    return leakagelib


def make_fitter(folder, scene, fit_blur=False):
    """A source and both backgrounds, with fixed spectra: it cannot fit them."""
    leakagelib = load()
    with quietly():
        detectors = leakagelib.IXPEData.load_all_detectors_with_path(str(folder))
        for detector in detectors:
            detector.explicit_center(299, 299)
            detector.retain((detector.evt_energies > 2) & (detector.evt_energies < 8))
            if scene == "pulsar":
                detector.evt_times = scenes.phase_of(detector.evt_times)
        settings = leakagelib.FitSettings(detectors)
        if scene == "disk":
            half = int(scenes.RADIUS_ARCSEC / _PIXEL_ARCSEC) + 2
            offsets = np.arange(-half, half + 1) * _PIXEL_ARCSEC
            image = (np.hypot(*np.meshgrid(offsets, offsets)) < scenes.DISK_ARCSEC).astype(float)
            settings.add_source(leakagelib.Source(image, _PIXEL_ARCSEC), "src")
        settings.apply_circular_roi(scenes.RADIUS_ARCSEC)
        if scene != "disk":
            settings.add_point_source("src")
        settings.fix_flux("src", 1)
        settings.set_spectrum("src", lambda energy: energy**scenes.INDEX)
        settings.add_background("bkg")
        settings.add_particle_background("pbkg")
        for name, index in (("bkg", -2.5), ("pbkg", -1.87)):
            settings.fix_qu(name, (0, 0))
            settings.set_initial_flux(name, 0.1)
            settings.set_spectrum(
                name, lambda e, index=index: e**index, use_arf=False, use_rmf=False
            )
        if scene == "pulsar":
            _add_rotation(settings)
        if fit_blur:
            settings.fit_psf_sigma()
        return leakagelib.Fitter(settings)


def _add_rotation(settings):
    def stokes(phase, fit_data, values):
        degree, angle = (fit_data.param_to_value(values, name) for name in ("degree", "angle"))
        twice = 2 * (angle + 2 * np.pi * phase)
        return degree * np.cos(twice), degree * np.sin(twice)

    settings.set_lightcurve("src", scenes.profile)
    settings.add_param("degree", 0.3, [0, 1])
    settings.add_param("angle", 0.3, [-np.pi, np.pi])
    settings.set_model_fn("src", stokes)


def stepper(fitter):
    start = np.array(fitter._get_start_params()[0], float)
    return lambda count: fitter.log_prob(start + 1e-3 * (1 + count % 7))
