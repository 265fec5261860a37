import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from plugin_tests.prepare.particles import reference
from plugin_tests.prepare.particles.synthetic import draw_track
from threeml_ixpe import IXPEError
from threeml_ixpe.prepare.particles.network import Network, Tracks


def test_preparation_of_every_size_up_to_twice_the_image():
    rng = np.random.default_rng(1)
    for n_rows in range(1, 85):
        tracks = [rng.integers(0, 300, (n_rows, n_columns)) for n_columns in range(1, 75)]
        expected = [reference.prepare(track) for track in tracks]
        assert np.array_equal(reference.packed(tracks).images(), expected)


@given(
    shape=st.tuples(st.integers(1, 352), st.integers(1, 300)),
    limits=st.tuples(st.integers(-32768, 32767), st.integers(-32768, 32767)).map(sorted),
    seed=st.integers(0, 2**32),
)
def test_preparation_of_any_track_on_the_chip(shape, limits, seed):
    track = np.random.default_rng(seed).integers(*limits, shape, endpoint=True)
    image, raised = reference.packed([track, track + 1000]).images()
    assert np.array_equal(image, reference.prepare(track))
    assert np.array_equal(image, raised)


def test_shapes_must_fit_the_pixels():
    with pytest.raises(ValueError, match="do not add up"):
        Tracks(np.zeros(10, np.int32), np.array([[3, 4]])).images()


@given(seed=st.integers(0, 2**32))
def test_compiled_network_equals_the_plain_one(seed):
    rng = np.random.default_rng(seed)
    network = reference.random_network(rng)
    tracks = [draw_track(rng, True), np.zeros((5, 5), int), rng.integers(0, 90, (60, 50))]
    found = network.character(reference.packed(tracks).images())
    assert found == pytest.approx(reference.character(network, tracks), abs=2e-6)


def test_character_does_not_depend_on_the_batch():
    rng = np.random.default_rng(2)
    network = reference.random_network(rng)
    images = reference.packed([draw_track(rng, i % 2) for i in range(9)]).images()
    singly = [network.character(image[None])[0] for image in images]
    assert network.character(images).tolist() == singly
    assert network.character(images[:0]).shape == (0,)


def test_unusable_weights_are_refused(tmp_path):
    path = tmp_path / "weights.h5"
    with pytest.raises(IXPEError, match="does not exist"):
        Network.load(path)
    path.write_text("not HDF5")
    with pytest.raises(IXPEError, match="not this network's"):
        Network.load(path)
    name = "model_weights/dense/dense/kernel"
    for kernel, cause in [(np.full((64, 64), np.nan), "not finite"), (np.ones((3, 3)), "shape")]:
        reference.random_network(np.random.default_rng(0)).save(path)
        with h5py.File(path, "r+") as store:
            del store[name]
            store[name] = kernel
        with pytest.raises(IXPEError, match=cause):
            Network.load(path)
