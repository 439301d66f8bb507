"""Contraction by an equation, as pairwise `tensordot`, traces and diagonal scalings."""

import string
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from flatray.array.classes import FlatArray
from flatray.array.contract import contract, scalar_if_plain
from flatray.array.create import from_dense
from flatray.array.diagonal import diagonal
from flatray.array.numbers import is_scalar
from flatray.array.spectrum import Spectrum, multiply_diagonal
from flatray.array.wires import traced
from flatray.backend import backend_of
from flatray.structure.index import Index


class _Term(NamedTuple):
    labels: str
    array: Any


def parse(equation: str, operands: Sequence[Any]) -> tuple[list[str], str]:
    """The labels of each operand, and those of the result."""
    left, arrow, output = equation.replace(" ", "").partition("->")
    inputs = left.split(",")
    ranks = [getattr(x, "ndim", 0) for x in operands]
    if "." in equation or [len(labels) for labels in inputs] != ranks:
        raise ValueError(
            f"The equation {equation!r} does not fit operands with {ranks} axes. "
            "Give each axis one letter; batch axes take none, and no '...'."
        )
    every = "".join(inputs)
    if not arrow:
        output = "".join(sorted(label for label in every if every.count(label) == 1))
    if len(set(output)) < len(output) or not set(output) <= set(every):
        raise ValueError(f"The output of {equation!r} must list labels of the inputs, each once.")
    return inputs, output


def _without(labels: str, dropped: Any) -> str:
    return "".join(label for label in labels if label not in dropped)


def _self_traced(term: _Term, kept: str) -> _Term:
    labels, x = term
    for label in dict.fromkeys(labels):
        if labels.count(label) == 2 and label not in kept:
            x, labels = (
                traced(x, labels.index(label), labels.rindex(label)),
                _without(labels, label),
            )
    return _Term(labels, x)


def _pair(a: _Term, b: _Term, kept: str) -> _Term:
    shared = [label for label in a.labels if label in b.labels and label not in kept]
    axes_a, axes_b = (tuple(term.labels.index(label) for label in shared) for term in (a, b))
    return _Term(_without(a.labels + b.labels, shared), contract(a.array, b.array, axes_a, axes_b))


def _contracted(terms: list[_Term], output: str) -> _Term:
    """Contract greedily: next comes the pair that frees the most memory."""
    terms = [_self_traced(term, output) for term in terms]

    def growth(pair: tuple[int, int]) -> tuple[bool, float]:
        a, b = (terms[i] for i in pair)
        sizes = zip(a.labels, a.array.shape, strict=True)
        inner = np.prod([n for label, n in sizes if label in b.labels], dtype=float)
        apart = not set(a.labels) & set(b.labels)
        return apart, a.array.size * b.array.size / inner**2 - a.array.size - b.array.size

    while len(terms) > 1:
        pairs = [(i, j) for j in range(len(terms)) for i in range(j)]
        i, j = min(pairs, key=growth) if len(pairs) > 1 else pairs[0]
        terms[i] = _pair(terms[i], terms.pop(j), output)
    return terms[0]


def _without_symmetry(terms: list[_Term], output: str) -> FlatArray:
    """Arrays of order 1 are dense, so they allow any equation."""
    labels = dict.fromkeys("".join(term.labels for term in terms))
    letters = str.maketrans(dict(zip(labels, string.ascii_letters, strict=False)))
    equation = ",".join("..." + term.labels for term in terms) + "->..." + output
    arrays = [term.array.to_dense() for term in terms]
    dense = backend_of(arrays[0]).xp.einsum(equation.translate(letters), *arrays)
    legs = [Index(1, n) for n in dense.shape[dense.ndim - len(output) :]]
    return from_dense(dense, legs, order=1, project=True)


def _of_spectra(equation: str, spectra: list[_Term], output: str) -> Any:
    """Spectra that meet no array: products along one label, and their sums."""
    products: dict[str, Any] = {}
    for label, s in spectra:
        products[label] = products[label] * s if label in products else s
    if len(output) > 1:
        raise _unsymmetric(equation, output[0])
    result: Any = 1.0
    for label, s in products.items():
        result = result * (s if label == output else s.sum())
    return result


def _unsymmetric(equation: str, label: str) -> ValueError:
    return ValueError(
        f"The index {label!r} of {equation!r} breaks the symmetry. Each index must join two legs "
        "of flat arrays or be one leg of the result; only spectra may share it as well."
    )


def _of_arrays(equation: str, terms: list[_Term], output: str) -> Any:
    every = "".join(term.labels for term in terms)
    odd = [label for label in every if (every + output).count(label) != 2]
    if not odd:
        labels, x = _contracted(terms, output)
        return x.transpose([labels.index(label) for label in output])
    if all(term.array.order == 1 for term in terms):
        return _without_symmetry(terms, output)
    if odd == [output, output]:
        # Bra end first, so that the diagonal adds up to the trace.
        x = _contracted(terms, output).array
        return diagonal(x if x.indices[0].dual else x.T)
    if len(terms) == 1 and not output and len(set(every)) == len(every):
        return terms[0].array.sum()
    raise _unsymmetric(equation, odd[0])


def einsum_flat(equation: str, *operands: Any) -> Any:
    """`einsum` that leaves a result of rank 0 as a flat array, with its dummy modes."""
    inputs, output = parse(equation, operands)
    arrays, spectra, scalars = [], [], []
    for labels, x in zip(inputs, operands, strict=True):
        if isinstance(x, Spectrum):
            spectra.append(_Term(labels, x))
        elif isinstance(x, FlatArray) and (x.ndim or x.order > 1):
            arrays.append(_Term(labels, x))
        elif is_scalar(x):
            scalars.append(x)
        else:
            raise TypeError(
                f"Cannot contract a {type(x).__name__} with flat arrays. "
                "Give it legs first, with flatray.from_dense."
            )
    loose = []
    for label, s in spectra:
        i = next((i for i, term in enumerate(arrays) if label in term.labels), None)
        if i is None:
            loose.append(_Term(label, s))
        else:
            labels, x = arrays[i]
            arrays[i] = _Term(labels, multiply_diagonal(x, s, labels.index(label)))
    if not arrays:
        result = _of_spectra(equation, loose, output)
    elif any(label in output for label, _ in loose):
        raise _unsymmetric(equation, loose[0].labels)
    else:
        result = _of_arrays(equation, arrays, output)
        scalars += [_of_spectra(equation, loose, "")] if loose else []
    for value in scalars:
        result = result * value
    return result


def einsum(equation: str, *operands: Any) -> Any:
    """Contract flat arrays, spectra and scalars as in `numpy.einsum`, with fermionic signs.

    An index joins two legs or stays open, and any number of spectra may scale it. If the result's
    only index joins two legs, it is their diagonal: a `Spectrum`. Batch axes take no letter.
    """
    result = einsum_flat(equation, *operands)
    return scalar_if_plain(result) if isinstance(result, FlatArray) else result
