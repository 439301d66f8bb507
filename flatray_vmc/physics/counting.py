"""Counting, listing and drawing the configurations whose sites add up to some fixed numbers."""

import itertools
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from decimal import Decimal
from functools import cached_property
from typing import TypeAlias

import numpy as np

from flatray.sites import Site

MAX_ENUMERATED = 3_000_000
_BUDGET = 5_000_000
"""For the partial sums of all sites, times the states that extend each."""

_LOG_RAREST = -60

Factors: TypeAlias = Mapping[int, Sequence[complex]]
"""For some sites, a number for each state."""


class PartialSums:
    """For each site, in how many ways it and the later ones reach each total. Any sites will do.

    A huge sector with several numbers keeps only the totals near the mean filling. Then `size` is a
    lower bound, and `random` is uniform but for configurations that are very unevenly filled.
    """

    def __init__(
        self, numbers: Sequence[np.ndarray], counts: Sequence[int], has_parity: bool
    ) -> None:
        """`numbers` are (states, numbers) for each site. The last is modulo 2 if `has_parity`."""
        self._given = numbers, counts, has_parity
        free = np.arange(len(counts)) < len(counts) - has_parity
        lowest = [x.min(axis=0) * free for x in numbers]
        steps = [x - low for x, low in zip(numbers, lowest, strict=True)]
        target = np.array(counts, np.int64) - np.sum(lowest, axis=0)
        widths = np.array([x.max(axis=0) * free for x in steps])
        # A total is one integer. Each digit has room for a step too far, in either direction.
        bases = np.where(free, abs(target) + widths.max(axis=0) + 1, 2)
        self._modulus = math.prod(bases.tolist())
        if self._modulus >= 2**62:
            raise ValueError(f"{len(counts)} fixed numbers of this size are too many. Fix fewer.")
        units = np.cumprod([1, *bases])[:-1]
        self._steps, self._target = [x @ units for x in steps], int(target @ units)
        room = np.cumsum(widths, axis=0) - widths  # What the earlier sites can add.
        most = max(64, _BUDGET // sum(map(len, steps)))
        self._levels, self._is_whole = [(np.zeros(1, np.int64), np.zeros(1))], True
        for site in reversed(range(len(steps))):
            totals, logs = self._extended(*self._levels[-1], self._steps[site])
            missing = (target - totals[:, None] // units % bases) * free
            (kept,) = np.nonzero(((missing >= 0) & (missing <= room[site])).all(axis=1))
            if len(kept) > most:
                usual = target * room[site] / np.maximum(widths.sum(axis=0), 1)
                distances = ((missing[kept] - usual) ** 2).sum(axis=1)
                kept, self._is_whole = (
                    np.sort(kept[np.argsort(distances, stable=True)[:most]]),
                    False,
                )
            self._levels.append((totals[kept], logs[kept]))
        self._levels.reverse()
        self._log_size = float(self._ways(0, np.array(self._target)))

    def _extended(
        self, totals: np.ndarray, logs: np.ndarray, steps: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        steps, often = np.unique(steps, return_counts=True)
        totals = np.add.outer(steps, totals).ravel() % self._modulus
        order = np.argsort(totals, stable=True)
        firsts = np.flatnonzero(np.diff(totals[order], prepend=-1))
        logs = np.add.outer(np.log(often), logs).ravel()[order]
        return totals[order[firsts]], np.logaddexp.reduceat(logs, firsts)

    def _ways(self, site: int, missing: np.ndarray) -> np.ndarray:
        """The logarithm of the number of ways in which the sites from this one on reach a total."""
        totals, logs = self._levels[site]
        if not len(totals):
            return np.full(missing.shape, -np.inf)
        at = np.searchsorted(totals, missing).clip(max=len(totals) - 1)
        return np.where(totals[at] == missing, logs[at], -np.inf)

    def _after(self, site: int, missing: np.ndarray) -> np.ndarray:
        """What is still missing after each state of a site, (..., states)."""
        return (missing[..., None] - self._steps[site]) % self._modulus

    @cached_property
    def size(self) -> int:
        size = int(Decimal(self._log_size).exp().to_integral_value())
        return max(size, MAX_ENUMERATED + 1) if size and not self._is_whole else size

    def enumerate(self) -> np.ndarray:
        configs, missing = np.zeros((1, 0), np.int8), np.array([self._target])
        for site in range(len(self._steps)):
            after = self._after(site, missing)
            rows, states = np.nonzero(np.isin(after, self._levels[site + 1][0]))
            configs = np.column_stack([configs[rows], states.astype(np.int8)])
            missing = after[rows, states]
        return configs.astype(np.int64)

    def random(self, uniforms: np.ndarray) -> np.ndarray:
        configs, missing = np.zeros(uniforms.shape, np.int64), np.full(len(uniforms), self._target)
        for site, draw in enumerate(uniforms.T):
            after = self._after(site, missing)
            logs = self._ways(site + 1, after)
            ends = np.cumsum(np.exp(logs - logs.max(axis=1, keepdims=True)), axis=1)
            configs[:, site] = (ends <= draw[:, None] * ends[:, -1:]).sum(axis=1)
            missing = after[np.arange(len(after)), configs[:, site]]
        return configs

    def cheapest(self, costs: np.ndarray) -> np.ndarray:
        """The configuration with the least sum of `costs[site, state]`."""
        best, choices = np.zeros(1), []
        for site in reversed(range(len(self._steps))):
            after, later = self._after(site, self._levels[site][0]), self._levels[site + 1][0]
            at = np.searchsorted(later, after).clip(max=len(later) - 1)
            sums = np.where(later[at] == after, best[at] + costs[site, : after.shape[1]], np.inf)
            best = sums.min(axis=1)
            choices.append(sums.argmin(axis=1))
        config, missing = [], np.array(self._target)
        for site, choice in enumerate(reversed(choices)):
            config.append(choice[np.searchsorted(self._levels[site][0], missing)])
            missing = self._after(site, missing)[config[-1]]
        return np.array(config)

    def mean_product(self, factors: Factors) -> complex:
        """The mean over all configurations of the product of `factors[site][its state]`."""
        numbers, counts, has_parity = self._given
        order = [*factors, *(site for site in range(len(numbers)) if site not in factors)]
        alike = all(np.array_equal(numbers[k], numbers[site]) for k, site in enumerate(factors))
        sums = self if alike else PartialSums([numbers[site] for site in order], counts, has_parity)
        missing, weights = np.array([sums._target]), np.ones(1, complex)
        for site, factor in enumerate(factors.values()):
            after = sums._after(site, missing)
            chances = np.exp(sums._ways(site + 1, after) - sums._ways(site, missing)[:, None])
            missing, places = np.unique(after[chances > 0], return_inverse=True)
            parts, weights = weights[:, None] * chances * factor, np.zeros(len(missing), complex)
            np.add.at(weights, places, parts[chances > 0])
        return complex(weights.sum())


class Compositions:
    """Counts by how often each local state occurs, which is fast on any lattice.

    It suits one kind of site with at most one up and one down particle, which have few such
    compositions. A spinless fermion counts as up.
    """

    def __init__(self, site: Site, n_sites: int, fixed: Mapping[str, int]) -> None:
        self._site, self._n_sites, self._fixed = site, n_sites, fixed

    @cached_property
    def _compositions(self) -> tuple[np.ndarray, np.ndarray]:
        """How often each local state occurs, (compositions, states); and the share of each.

        Those that are too rare to change a sum in double precision are left out.
        """
        site, sites, fixed = self._site, self._n_sites, self._fixed
        ups = site.diagonal("n_up" if site.has_spin else "n")
        kinds = list(zip(ups.astype(int), site.diagonal("n_down").astype(int), strict=True))
        particles = sum(fixed.values()) if site.fermionic else sites
        log_factorials = np.array([math.lgamma(n + 1) for n in range(sites + 1)])
        parts = []
        for up in [fixed["n_up"]] if "n_up" in fixed else range(particles + 1):
            down = particles - up
            both = np.arange(min(up, down) + 1 if (1, 1) in kinds else 1)
            empty = sites - particles + both
            of_kind = {(0, 0): empty, (1, 0): up - both, (0, 1): down - both, (1, 1): both}
            often = np.stack([of_kind[kind] for kind in kinds], axis=1)
            often = often[(empty >= 0) & (often.sum(axis=1) == sites)]
            logs = log_factorials[sites] - log_factorials[often].sum(axis=1) - math.log(self.size)
            parts.append((often[logs > _LOG_RAREST], logs[logs > _LOG_RAREST]))
        often, logs = map(np.concatenate, zip(*parts, strict=True))
        return often, np.exp(logs) / np.exp(logs).sum()

    @cached_property
    def size(self) -> int:
        sites, counts = self._n_sites, list(self._fixed.values())
        if not counts:
            return self._site.dim**sites
        if self._site.name == "spinful":
            return math.prod(math.comb(2 * sites // len(counts), n) for n in counts)
        if self._site.name == "t-j":
            spins = math.comb(sum(counts), counts[0]) if len(counts) > 1 else 2 ** sum(counts)
            return math.comb(sites, sum(counts)) * spins
        return math.comb(sites, sum(counts))

    def random(self, uniforms: np.ndarray) -> np.ndarray:
        # A row's order shuffles the sites. Its maximum, which is independent of that order,
        # decides how often each local state occurs.
        often, shares = self._compositions[0], np.cumsum(self._compositions[1])
        picks = np.searchsorted(shares[:-1], uniforms.max(axis=1) ** self._n_sites, side="right")
        ends = np.cumsum(often[picks], axis=1)
        return (np.argsort(uniforms, axis=1)[:, :, None] >= ends[:, None, :]).sum(axis=2)

    def mean_product(self, factors: Factors) -> complex:
        often, shares = self._compositions
        # Draw the sites' states one by one, by how often each state has been drawn so far.
        sums = {(0,) * self._site.dim: shares.astype(complex)}
        for position, factor in enumerate(factors.values()):
            previous, sums = sums, defaultdict(lambda: np.zeros(len(often), complex))
            for (drawn, total), state in itertools.product(
                previous.items(), np.flatnonzero(factor)
            ):
                chance = (often[:, state] - drawn[state]) / (self._n_sites - position)
                after = (*drawn[:state], drawn[state] + 1, *drawn[state + 1 :])
                sums[after] += total * chance * factor[state]
        return complex(sum(total.sum() for total in sums.values()))
