"""A pass of SART on a volume that stays in tiles, so that each view passes over it once."""

import numpy as np

from sysmat._engine.separable import kernels
from sysmat._engine.separable.products import Products
from sysmat._engine.sweep import Sweep, SweepInputs
from sysmat._runtime.threads import run_all


def sart(products: Products, inputs: SweepInputs, least: float) -> Sweep:
    """For one volume. A voxel's sum of weights in one view counts as 0 below `least`."""
    tiles, threads, shape = products.tiles, products.threads, products.shape
    data, steps = inputs.data.reshape(shape), inputs.steps.reshape(shape)
    weights = np.broadcast_to(1, shape) if inputs.weights is None else inputs.weights.reshape(shape)
    least *= float(weights.max())

    def tiled(bound: np.ndarray | None, default: float) -> np.ndarray:
        if bound is not None and bound.min() < bound.max():
            return tiles.tile(bound[0], threads)
        value = default if bound is None else bound[0, 0]
        return np.full((1, 1, *tiles.shape[2:]), value, data.dtype)

    bounds = (tiled(inputs.lower, -np.inf), tiled(inputs.upper, np.inf))
    shares = products.tile_shares(threads)
    rooms = [products.new_room() for _ in shares]

    def sweep(x: np.ndarray, order: np.ndarray) -> None:
        volumes = (tiles.tile(x[0], threads), *bounds)
        sent, projected = products.new_detectors(2), products.new_detectors(len(shares))

        def step(past: int, view: int) -> None:
            views, _alive = products.records(np.array([past, view]))

            def work(k: int) -> None:
                projected[k] = 0
                detectors = (sent, projected[k : k + 1])
                kernels.sart_step(
                    products.cone, views, shares[k], volumes, detectors, least, rooms[k]
                )

            run_all(work, range(len(shares)), threads)

        past, bins = order[0], shape[2]  # with nothing to send yet
        for view in order:
            step(past, view)
            residual = data[:, view] - products.obliquity * projected[..., :bins].sum(axis=0)
            sent[0, :, :bins] = residual * steps[:, view] * products.obliquity
            sent[1, :, :bins] = weights[:, view] * products.obliquity
            past = view
        step(past, past)
        tiles.untile(volumes[0], x[0], threads)

    return sweep
