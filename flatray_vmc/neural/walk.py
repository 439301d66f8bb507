"""The walk of an NN-fPEPS: that of a PEPS, whose tensors a function of the configuration gives."""

from collections.abc import Sequence
from typing import NamedTuple

from flatray.backend import Array, backend_of
from flatray.backend.pairs import interleaved
from flatray.network import ContractionOptions, Environments, Grid, SampledSites, Walk
from flatray.network.walk import Change, Evaluation, Group
from flatray_vmc.neural.features import Weights
from flatray_vmc.neural.user_correction import OwnWeights


class CorrectedContraction(NamedTuple):
    grid: Grid
    recipe: ContractionOptions
    weights: Weights | OwnWeights

    def walk(self, states: Sequence[Array]) -> Walk:
        return CorrectedWalk(self, states)


class CorrectedWalk(Environments):
    def __init__(self, contraction: CorrectedContraction, states: Sequence[Array]) -> None:
        self._contraction, self._function = contraction, contraction.weights.function(states)
        sites = SampledSites(contraction.grid, self._function.whole(), self._function)
        super().__init__(sites, contraction.recipe, states)

    def order(self, groups: Sequence[Group], *, sweeping: bool) -> Sequence[int]:
        return super().order(list(map(self.sites.reach, groups)), sweeping=sweeping)

    def evaluate(self, changes: Sequence[Change], *, derivatives: bool = False) -> Evaluation:
        """The derivatives by the tensors are also those from which the network runs backwards."""
        ratios = super().evaluate(changes).ratios
        if not derivatives:
            return Evaluation(ratios, [])
        order = super().order([(i,) for i in range(len(self.states))], sweeping=False)
        slices = [x for _, x in sorted({i: self.derivative(i) for i in order}.items())]
        if not self._contraction.weights.is_complex:
            return Evaluation(
                ratios, [*slices, *self._function.pull_back([s.values for s in slices])]
            )
        xp = backend_of(self.like).xp
        slices = [s._replace(values=interleaved(s.values, 1j * s.values)) for s in slices]
        parts = (
            self._function.pull_back([f(s.values) for s in slices]) for f in (xp.real, xp.imag)
        )
        rest = [a._replace(values=a.values + 1j * b.values) for a, b in zip(*parts, strict=True)]
        return Evaluation(ratios, slices + rest)
