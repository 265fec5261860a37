"""Training is tested on synthetic tracks only."""

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

from plugin_tests.prepare.particles import reference
from plugin_tests.prepare.particles.synthetic import (
    draw_sample,
    draw_track,
    write_level1,
    write_level2,
)
from threeml_ixpe import IXPEError, IXPEWarning, tag_particles, train_particle_network
from threeml_ixpe.prepare.particles.learning import loss_gradient
from threeml_ixpe.prepare.particles.network import Network
from threeml_ixpe.prepare.particles.training import balance

POLLUTION = 0.25


def test_gradient_equals_finite_differences_of_the_plain_network():
    rng = np.random.default_rng(1)
    network = reference.random_network(rng)
    labels = np.arange(5) % 2
    tracks = [draw_track(rng, label) for label in labels[1:]] + [rng.integers(0, 60, (50, 40))]
    images = reference.packed(tracks).images()

    def loss(index, change):
        weights = [w.astype(float) for w in network.kernels + network.biases]
        weights[index] += change
        log_odds = reference.log_odds(Network(tuple(weights[:6]), tuple(weights[6:])), images)
        return np.mean(np.logaddexp(0, log_odds) - labels * log_odds)

    gradient = loss_gradient(network, images, labels)
    for index, slope in enumerate(gradient.kernels + gradient.biases):
        direction = rng.normal(size=slope.shape)
        numerical = (loss(index, 1e-9 * direction) - loss(index, -1e-9 * direction)) / 2e-9
        assert np.sum(slope * direction) == pytest.approx(numerical, rel=1e-3), index


@given(seed=st.integers(0, 2**32), n=st.integers(0, 400), limit=st.none() | st.integers(1, 100))
def test_balance(seed, n, limit):
    rng = np.random.default_rng(seed)
    is_background = rng.random(n) < 0.3
    bins = rng.binomial(8, np.where(is_background, 0.6, 0.4))

    def histograms(rows):
        return [np.bincount(bins[rows][is_background[rows] == k], minlength=9) for k in (0, 1)]

    rows = balance(bins, is_background, rng, limit)
    source, background = histograms(rows)
    available = np.minimum(*histograms(np.arange(n)))
    assert len(set(rows)) == len(rows)
    assert np.array_equal(source, background)
    assert source.sum() == min(available.sum(), limit or n)
    assert (source[source < available] >= source.max() - 1).all()


def write_observation(folder, sample):
    write_level2(folder / "event_l2/ixpe01000199_det1_evt2_v01.fits", sample)
    write_level1(folder / "event_l1/ixpe01000199_det1_evt1_v01.fits", sample)
    return folder


@pytest.fixture(scope="module")
def sample():
    """A soft source 40 arcsec from the target, and a harder background that has photons in it."""
    rng = np.random.default_rng(2)
    is_far = rng.random(2000) < 0.4
    is_particle = is_far & (rng.random(2000) > POLLUTION)
    channels = rng.triangular(50, np.where(is_far, 130, 70), 150).astype(int)
    radius = np.where(is_far, rng.uniform(50, 100, 2000), rng.rayleigh(3, 2000))
    angle = rng.uniform(0, 2 * np.pi, 2000)
    drawn = draw_sample(rng, is_particle, channels)
    return drawn.changed(x=314 + radius * np.cos(angle), y=299 + radius * np.sin(angle))


@pytest.fixture(scope="module")
def observation(tmp_path_factory, sample):
    return write_observation(tmp_path_factory.mktemp("observation"), sample)


@pytest.mark.filterwarnings("error")
def test_the_recipe_gives_weights_that_the_tagger_loads(observation, tmp_path):
    weights = tmp_path / "weights.h5"
    report = train_particle_network(observation, output=weights, epochs=5, rng=3, progress=False)
    assert list(tmp_path.iterdir()) == [weights]
    # Photons in the background set look like errors until they are cleaned out.
    assert report.first_validation_error == pytest.approx(POLLUTION / 2, abs=0.06)
    assert report.background_removed == pytest.approx(POLLUTION, abs=0.06)
    assert report.validation_error < 0.03

    is_particle = np.arange(200) % 2 == 0
    rng = np.random.default_rng(4)
    fresh = draw_sample(rng, is_particle, rng.integers(60, 140, 200))
    files = write_level2(tmp_path / "l2.fits", fresh), write_level1(tmp_path / "l1.fits", fresh)
    output = tag_particles(*files, output=tmp_path / "tagged.fits", weights=weights, progress=False)
    character = fits.getdata(output)["BG_CHAR"]
    assert np.mean((character > 0.5) != is_particle) < 0.03
    # Without the cleaning, photons would get POLLUTION / (1 + POLLUTION), or 0.2.
    assert np.median(character[~is_particle]) < 0.05


def test_a_network_that_learnt_nothing_is_not_passed_off(sample, tmp_path):
    shuffled = sample.changed(tracks=np.random.default_rng(5).permutation(sample.tracks))
    folder = write_observation(tmp_path / "observation", shuffled)
    with pytest.warns(IXPEWarning, match="misclassifies"):
        train_particle_network(folder, output=tmp_path / "w.h5", epochs=2, rng=6, progress=False)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"max_tracks": 10}, "Only .* tracks are left"),
        ({"background_radius": 1000}, "Only 0 tracks are left"),
        ({"source_radius": 200}, "no larger than background_radius"),
        ({"epochs": 0}, "epochs must be"),
    ],
)
def test_bad_options(observation, tmp_path, options, cause):
    with pytest.raises(IXPEError, match=cause):
        train_particle_network(observation, output=tmp_path / "w.h5", progress=False, **options)
    assert not any(tmp_path.iterdir())
