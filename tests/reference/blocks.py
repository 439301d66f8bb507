"""The oracle: a symmetric array as a plain dict of blocks. It shares no code with flatray.

One `Blocks` is one sample. A fermionic one stands for the sum of its entries times a word of
anticommuting symbols: first its dummy modes, then one symbol for each leg of odd charge.
"""

import itertools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np


class Leg(NamedTuple):
    charges: tuple[int, ...]
    """One per position."""
    dual: bool = False

    def conj(self):
        return Leg(self.charges, not self.dual)

    def where(self, charge):
        return [i for i, q in enumerate(self.charges) if q == charge]


def added(legs, sector, order):
    return sum(-q if leg.dual else q for leg, q in zip(legs, sector, strict=True)) % order


def exchange_sign(parities, new_order):
    """The sign of rewriting a word in `new_order`, by swapping neighbours."""
    word, sign = list(new_order), 1
    for _ in word:
        for i in range(len(word) - 1):
            if word[i] > word[i + 1]:
                sign *= -1 if parities[word[i]] % 2 and parities[word[i + 1]] % 2 else 1
                word[i], word[i + 1] = word[i + 1], word[i]
    return sign


def label_key(label):
    if isinstance(label, tuple):
        if len(label) == 2 and label[0] == "vconj":
            return "d", label_key(label[1])
        return "c", [label_key(part) for part in label]
    if label is None:
        return "cc", 0
    return ("b" if isinstance(label, str) else "a"), label


def normal_modes(modes):
    """Contract each (label, dual) with its (label, not dual), and sort: (modes, sign)."""
    modes, sign = list(modes), 1
    for label in [label for label, dual in modes if dual and (label, False) in modes]:
        pair = [modes.index((label, True)), modes.index((label, False))]
        rest = [i for i in range(len(modes)) if i not in pair]
        sign *= exchange_sign([1] * len(modes), pair + rest)
        modes = [modes[i] for i in rest]
    by_label = sorted(range(len(modes)), key=lambda i: label_key(modes[i][0]))
    order = [i for i in by_label[::-1] if modes[i][1]] + [i for i in by_label if not modes[i][1]]
    return tuple(modes[i] for i in order), sign * exchange_sign([1] * len(modes), order)


@dataclass(frozen=True)
class Blocks:
    order: int
    legs: tuple[Leg, ...]
    charge: int
    blocks: dict
    fermionic: bool = False
    modes: tuple = ()
    """(label, dual) of each odd dummy mode."""
    label: object = None

    @classmethod
    def from_dense(cls, dense, legs, order, charge=0, fermionic=False, label=None):
        """Keep the entries that the charge allows."""
        dense, blocks = np.asarray(dense), {}
        for sector in itertools.product(*(sorted(set(leg.charges)) for leg in legs)):
            if added(legs, sector, order) == charge % order:
                blocks[sector] = np.array(dense[_window(legs, sector)])
        modes = ((label, False),) if fermionic and charge % 2 else ()
        return cls(order, tuple(legs), charge % order, blocks, fermionic, modes, label)

    @property
    def ndim(self):
        return len(self.legs)

    def to_dense(self):
        dtype = np.result_type(float, *self.blocks.values())
        dense = np.zeros([len(leg.charges) for leg in self.legs], dtype)
        for sector, block in self.blocks.items():
            dense[_window(self.legs, sector)] = block
        return dense

    def with_dense(self, dense):
        """Other entries on the same legs, with the same charge and dummy modes."""
        fresh = Blocks.from_dense(dense, self.legs, self.order, self.charge)
        return replace(self, blocks=fresh.blocks)

    def signed(self, sign_of):
        """Multiply each fermionic block by `sign_of(sector)`."""
        if not self.fermionic:
            return self
        return replace(self, blocks={s: sign_of(s) * b for s, b in self.blocks.items()})

    def with_modes(self, modes):
        modes, sign = normal_modes(modes)
        return replace(self.signed(lambda _: sign), modes=modes)

    def phase_flip(self, *axes):
        return self.signed(lambda s: (-1) ** sum(s[axis] for axis in axes))

    def transpose(self, axes=None):
        axes = list(range(self.ndim))[::-1] if axes is None else list(axes)
        blocks = self.signed(lambda s: exchange_sign(s, axes)).blocks
        return replace(
            self,
            legs=tuple(self.legs[axis] for axis in axes),
            blocks={tuple(s[i] for i in axes): np.transpose(b, axes) for s, b in blocks.items()},
        )

    def conj(self, phase_dual=False, inner_dummy_labels=()):
        """Write the word backwards with every symbol barred, then restore its usual order."""
        n, k = len(self.modes), self.ndim
        backwards = [*range(n)[::-1], *range(n, n + k)]
        written = [*range(n + k)[::-1]]
        x = self.signed(
            lambda s: (
                exchange_sign([1] * n + [*s], written) * exchange_sign([1] * n + [*s], backwards)
            )
        )
        modes = []
        for label, dual in self.modes[::-1]:
            if label in inner_dummy_labels:
                renamed = isinstance(label, tuple) and len(label) == 2 and label[0] == "vconj"
                label = label[1] if renamed else ("vconj", label)
            elif dual and phase_dual is not False:
                x = x.signed(lambda _: -1)
            modes.append((label, not dual))
        listed = range(k) if phase_dual is True else phase_dual or ()
        x = x.phase_flip(*(axis for axis in listed if self.legs[axis].dual))
        return replace(
            x,
            legs=tuple(leg.conj() for leg in self.legs),
            charge=-self.charge % self.order,
            blocks={s: np.conj(b) for s, b in x.blocks.items()},
        ).with_modes(modes)

    def take(self, position, axis=0):
        x = self.transpose([axis, *(i for i in range(self.ndim) if i != axis)])
        leg = x.legs[0]
        q = leg.charges[position]
        row = leg.where(q).index(position % len(leg.charges))
        x = replace(
            x,
            legs=x.legs[1:],
            charge=(x.charge - added([leg], [q], x.order)) % x.order,
            blocks={s[1:]: np.array(b[row]) for s, b in x.blocks.items() if s[0] == q},
        )
        if not (x.fermionic and q % 2):
            return x
        label = ("squeeze", x.label, axis)
        while label in [name for name, _ in x.modes]:
            label += (0,)
        return x.with_modes((*x.modes, (label, leg.dual)))

    def trace(self, first, second):
        """Contract two legs. Side by side in the order (dual, not dual) they give no sign."""
        if self.legs[second].dual:
            first, second = second, first
        x = self.transpose(
            [first, second, *(i for i in range(self.ndim) if i not in (first, second))]
        )
        blocks = {}
        for s, block in x.blocks.items():
            if s[0] == s[1]:
                blocks[s[2:]] = blocks.get(s[2:], 0) + np.trace(block)
        return replace(x, legs=x.legs[2:], blocks={s: np.array(b) for s, b in blocks.items()})

    def multiply_diagonal(self, weights, axis):
        """Scale an axis by one weight per position."""
        return self.with_dense(
            np.moveaxis(np.moveaxis(self.to_dense(), axis, -1) * weights, -1, axis)
        )

    def fuse(self, *groups):
        groups = [list(group) for group in groups if len(group)]
        inside = [axis for group in groups for axis in group]
        outside = [axis for axis in range(self.ndim) if axis not in inside]
        start = min(inside, default=0)
        x = self.transpose(outside[:start] + inside + outside[start:])
        for i, group in enumerate(groups, start):
            x = x._fuse_run(i, i + len(group))
        return x

    def _fuse_run(self, start, stop):
        parts, x = self.legs[start:stop], self
        if parts[0].dual:
            # The dual end takes the signs by which contracting the parts differs from a plain sum.
            x = x.signed(lambda s: exchange_sign(s[start:stop], range(len(parts))[::-1]))
            x = x.phase_flip(*(i for i in range(start, stop) if not self.legs[i].dual))
        sign = -1 if parts[0].dual else 1
        combinations = itertools.product(*(part.charges for part in parts))
        charges = tuple(sign * added(parts, c, x.order) % x.order for c in combinations)
        legs = (*x.legs[:start], Leg(charges, parts[0].dual), *x.legs[stop:])
        dense = x.to_dense().reshape([len(leg.charges) for leg in legs])
        return replace(x, legs=legs).with_dense(dense)

    def norm(self):
        return np.sqrt(sum(np.sum(np.abs(block) ** 2) for block in self.blocks.values()))

    def matrices(self, left):
        """{charge of the left legs: matrix} for the split (left, others), without empty ones."""
        right = [axis for axis in range(self.ndim) if axis not in left]
        x, n = self.transpose([*left, *right]), len(left)
        rows, cols = (
            np.array(
                [added(legs, c, x.order) for c in itertools.product(*(l.charges for l in legs))]
            )
            for legs in (x.legs[:n], x.legs[n:])
        )
        dense = x.to_dense().reshape(len(rows), len(cols))
        found = {
            q: dense[np.ix_(rows == q, (cols + q) % x.order == x.charge)] for q in range(x.order)
        }
        return {q: matrix for q, matrix in found.items() if matrix.size}


def _window(legs, sector):
    return np.ix_(*(leg.where(q) for leg, q in zip(legs, sector, strict=True)))


def tensordot(a, b, axes):
    """Write the two words side by side, and remove each pair in the order (dual, not dual)."""
    axes_a, axes_b = (list(side) for side in axes)
    free_a = [i for i in range(a.ndim) if i not in axes_a]
    free_b = [j for j in range(b.ndim) if j not in axes_b]
    # The word is (modes of a, legs of a, modes of b, legs of b).
    m, n = len(a.modes), len(b.modes)
    of_a, of_b = m, m + a.ndim + n
    order = []
    for i, j in zip(axes_a, axes_b, strict=True):
        assert a.legs[i].charges == b.legs[j].charges
        assert a.legs[i].dual != b.legs[j].dual or a.order == 1
        order += [of_a + i, of_b + j] if a.legs[i].dual else [of_b + j, of_a + i]
    order += [*range(m), *range(of_b - n, of_b)]
    order += [of_a + i for i in free_a] + [of_b + j for j in free_b]

    partners = {}
    for t, block in b.blocks.items():
        partners.setdefault(tuple(t[j] for j in axes_b), []).append((t, block))
    blocks = {}
    for s, ours in a.blocks.items():
        for t, theirs in partners.get(tuple(s[i] for i in axes_a), []):
            sign = exchange_sign([1] * m + [*s] + [1] * n + [*t], order) if a.fermionic else 1
            sector = (*(s[i] for i in free_a), *(t[j] for j in free_b))
            product = sign * np.tensordot(ours, theirs, (axes_a, axes_b))
            blocks[sector] = np.array(blocks.get(sector, 0) + product)
    legs = (*(a.legs[i] for i in free_a), *(b.legs[j] for j in free_b))
    label = b.label if a.label is None else a.label
    result = Blocks(a.order, legs, (a.charge + b.charge) % a.order, blocks, a.fermionic, (), label)
    return result.with_modes(a.modes + b.modes)


def contract(tensors, names, output=()):
    """Contract a network from left to right; `names` holds the leg names of each tensor."""
    x, open_legs = None, []
    for tensor, legs in zip(tensors, names, strict=True):
        legs = list(legs)
        for name in [name for name in dict.fromkeys(legs) if legs.count(name) == 2]:
            tensor = tensor.trace(*(i for i, leg in enumerate(legs) if leg == name))
            legs = [leg for leg in legs if leg != name]
        shared = [name for name in open_legs if name in legs]
        axes = [open_legs.index(name) for name in shared], [legs.index(name) for name in shared]
        x = tensor if x is None else tensordot(x, tensor, axes)
        open_legs = [name for name in open_legs + legs if name not in shared]
    return x.transpose([open_legs.index(name) for name in output])
