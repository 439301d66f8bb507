"""Random PEPS, and their amplitudes by the general graded contraction."""

import numpy as np

import flatray as fr
from flatray.network import BoundaryEnvironment, Grid, SiteTables
from flatray_vmc.execution import site_states


def random_tensors(shape, bond=2, order=2, fermionic=True, charges=(0, 1, 1, 0), seed=0, **place):
    """Tensors of random charges. `bond` is a size, or a list that each bond draws its own from."""
    rng = np.random.default_rng(seed)
    rows, cols = shape
    across, down = rng.choice(np.atleast_1d(bond), size=(2, rows, cols)).tolist()

    def leg(sizes, r, c, inside):
        return fr.Index(order, sizes[r][c]) if inside else fr.Index(order, 1, charge=0)

    return [
        fr.random(
            (
                leg(across, r, c - 1, c > 0).conj(),
                leg(down, r - 1, c, r > 0).conj(),
                leg(across, r, c, c < cols - 1),
                leg(down, r, c, r < rows - 1),
                fr.Index.from_charges(charges, order),
            ),
            charge=int(rng.integers(order)),
            fermionic=fermionic,
            label=r * cols + c,
            seed=rng,
            **place,
        )
        for r in range(rows)
        for c in range(cols)
    ]


def random_configs(tensors, count, seed=0):
    """Configurations that have the total charge of the tensors."""
    rng, leg = np.random.default_rng(seed), tensors[0].indices[4]
    configs = rng.integers(leg.size, size=(40 * count, len(tensors)))
    excess = leg.charges[configs].sum(axis=1) - sum(x.charge for x in tensors)
    return configs[excess % leg.order == 0][:count]


def leg_names(shape, site):
    r, c = divmod(site, shape[1])
    return [("h", r, c), ("v", r, c), ("h", r, c + 1), ("v", r + 1, c)]


def graded_amplitudes(shape, tensors, configs):
    result, names = None, []
    for site, tensor in enumerate(tensors):
        x, legs = fr.take(tensor, configs[:, site], axis=4), leg_names(shape, site)
        shared = [name for name in legs if name in names]
        axes = [names.index(n) for n in shared], [legs.index(n) for n in shared]
        result = x if result is None else fr.tensordot(result, x, axes)
        names = [name for name in names + legs if name not in shared]
    # Only legs of size 1 are left.
    return fr.backend.to_numpy(result.to_dense()).reshape(len(configs))


def tables(shape, tensors):
    grid = Grid.of(shape, tensors)
    return SiteTables(grid, grid.slices(tensors))


def log_amplitude(sites, recipe, configs, turn=0):
    states = site_states(configs, sites.logs)
    return BoundaryEnvironment(sites, sites.grid.orientations[turn], recipe, states).log_amplitude()


def amplitudes(sites, recipe, configs, turn=0):
    phase, log_abs = map(fr.backend.to_numpy, log_amplitude(sites, recipe, configs, turn))
    return phase * np.exp(log_abs.astype(float))
