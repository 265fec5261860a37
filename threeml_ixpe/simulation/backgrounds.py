"""Events from a background."""

from collections.abc import Iterator
from typing import Literal

import numpy as np
from scipy import ndimage

from threeml_ixpe.likelihood.time_grid import TimeGrid
from threeml_ixpe.observation.channels import N_CHANNELS, channel_energy_kev
from threeml_ixpe.observation.memory import require_memory
from threeml_ixpe.simulation.sampling import (
    Arrivals,
    Columns,
    SimulatedDetector,
    detected,
    draw_arrivals,
    draw_from_rows,
    select_rows,
)
from threeml_ixpe.typing import Array


def draw_background(
    du: SimulatedDetector,
    rates: Array,
    stokes: tuple[float, float] | Array,
    bounds: tuple[float, float, float, float],
    rng: np.random.Generator,
    *,
    is_particle: bool,
    image: Array | None = None,
    light_curve: tuple[TimeGrid, Array] | None = None,
) -> Iterator[Columns]:
    """Batches of events, for `rates` per second and square arcsec in each PI channel.

    `bounds` is the box to fill, in arcsec: the limits toward east, and then those toward north.
    `stokes` is q and u, for all channels or for each. `image` holds the spline coefficients of a
    factor on the rates across the box, and `light_curve` a factor for each cell of a grid.
    """
    low, high = np.reshape(bounds, (2, 2)).T
    peak = 1.0 if image is None else image.max()
    total, (grid, curve) = (
        rates.sum() * np.prod(high - low) * peak,
        light_curve or (None, np.ones(1)),
    )
    stokes = np.broadcast_to(np.reshape(stokes, (2, -1)), (2, N_CHANNELS))
    require_memory(int(total * du.live_slices.live_time_s(None) / 2), "The simulated background")
    by_channel = du.telescope.response.modulation_factor(channel_energy_kev(np.arange(N_CHANNELS)))
    kind: Literal["particle", "photon"] = "particle" if is_particle else "photon"
    for columns, cells in draw_arrivals(du, grid, total * curve, rng):
        channel = columns["channel"] = draw_from_rows(rates[None], 0 * cells, rng)
        arrivals = Arrivals(kind, channel, by_channel[channel], stokes[:, channel])
        psi, weights = du.draw_tracks(arrivals)
        columns, position = columns | weights, rng.uniform(low, high, (len(psi), 2))
        if image is not None:
            pixels = ((position - low) / (high - low))[:, ::-1] * np.subtract(image.shape, 1)
            density = ndimage.map_coordinates(image, pixels.T, mode="mirror", prefilter=False)
            keep = peak * rng.random(len(psi)) < density
            columns, position, psi = select_rows(columns, keep), position[keep], psi[keep]
        yield detected(du, columns, position.T, psi, is_particle, rng)
