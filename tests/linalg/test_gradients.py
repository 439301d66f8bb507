"""Gradients through QR, SVD and eigh, against finite differences and exact contractions."""

import jax
import numpy as np
import pytest
import torch

import flatray as fr
from flatray.backend import backend_of, get_backend, to_numpy
from flatray.linalg import drivers, matrices
from flatray.linalg.basis import BASES, orthonormal_basis
from flatray.linalg.stacks import adjoint, hermitian_part, real

SPECTRA = [(4, 3, 2, 1), (3, 2, 1, 1), (1, 1, 1, 1), (2, 2, 0, 0), (1, 0, 0, 0), (0, 0, 0, 0)]
SHAPES = [(4, 4), (6, 4), (4, 6)]


@pytest.fixture(
    params=[
        ("torch", "float64"),
        ("torch", "complex128"),
        pytest.param(("jax", "complex128"), marks=pytest.mark.slow),
    ],
    ids="-".join,
)
def lab(request):
    return Lab(*request.param)


class Lab:
    """Random input and gradients on one backend. JAX's rules are the same code, so it runs few."""

    def __init__(self, backend, dtype):
        self.backend, self.dtype, self.rng = backend, dtype, np.random.default_rng(0)
        self.shapes = SHAPES if backend == "torch" else SHAPES[1:2]

    def noise(self, *shape):
        imaginary = 1j * self.rng.standard_normal(shape) if "complex" in self.dtype else 0
        return self.rng.standard_normal(shape) + imaginary

    def matrices(self, spectra, shape, hermitian=False):
        """A stack with the given spectra, in random bases and then in the standard one."""
        s = np.array(spectra, dtype=float)
        u, v = (np.linalg.qr(self.noise(len(s), n, s.shape[1]))[0] for n in shape)
        plain = np.eye(shape[0], s.shape[1]) * s[:, None] @ np.eye(s.shape[1], shape[1])
        return np.concatenate([u * s[:, None] @ adjoint(u if hermitian else v), plain])

    def gradient(self, loss, a):
        """G with d loss = Re sum(conj(G) dA)."""
        a = get_backend(self.backend).asarray(a, self.dtype)
        if self.backend == "jax":
            return np.conj(jax.jit(jax.grad(loss))(a))
        return to_numpy(torch.autograd.grad(loss(a.requires_grad_()), a)[0])

    def check(self, function, a, exact=None, change=None, tolerance=2e-6):
        """Compare the gradient of a linear form of `function(a)` with finite differences."""
        weights, exact = self.noise(*function(a).shape), exact or function

        def loss(a):
            backend, y = backend_of(a), function(a)
            return real(y * backend.like(weights, a, self.dtype)).sum()

        gradient = self.gradient(loss, a)
        assert np.isfinite(gradient).all()
        for _ in range(2):
            da = self.noise(*a.shape) if change is None else change(self.noise(*a.shape))
            slope = (exact(a + 1e-5 * da) - exact(a - 1e-5 * da)) / 2e-5
            expected = (slope * weights).real.reshape(len(a), -1).sum(axis=1)
            found = (gradient.conj() * da).real.reshape(len(a), -1).sum(axis=1)
            np.testing.assert_allclose(found, expected, atol=tolerance, rtol=tolerance)


def identity(a):
    return a


def svd_product(rank, absorb):
    def product(a):
        left, s, right = matrices.svd(a, rank, absorb)
        return (left if absorb else left * s[..., None, :]) @ right

    return product


def qr_product(a):
    q, r = matrices.qr(a)
    return q @ r


def keeping_rank(a):
    """Changes of `a` that do not raise its rank."""
    left, right = (np.eye(p.shape[-1]) - p for p in (a @ np.linalg.pinv(a), np.linalg.pinv(a) @ a))
    return lambda da: da - left @ da @ right


def test_qr_has_its_true_derivative_at_full_rank(lab):
    for shape in lab.shapes:
        a = lab.noise(3, *shape)
        lab.check(lambda a: matrices.qr(a)[0], a)
        lab.check(lambda a: matrices.qr(a)[1], a)


def test_qr_of_singular_matrices(lab):
    for shape in lab.shapes:
        a = lab.matrices(SPECTRA, shape)
        a[-3] = np.roll(a[-3], 1, axis=1)
        change = keeping_rank(a) if shape[0] > shape[1] else None
        lab.check(qr_product, a, identity, change)
    lab.check(qr_product, lab.matrices([(3, 2, 1)], (8, 8)), identity)


@pytest.mark.parametrize("absorb", [None, "left", "right", "both"])
def test_svd_without_a_cut(lab, absorb):
    for m, n in lab.shapes:
        a = lab.matrices(SPECTRA, (m, n))
        any_change = absorb is None or (absorb, True) in [("left", m >= n), ("right", m <= n)]
        lab.check(svd_product(4, absorb), a, identity, None if any_change else keeping_rank(a))


@pytest.mark.parametrize("absorb", [None, "left", "right", "both"])
def test_svd_cut_in_a_gap_or_among_zeros(lab, absorb):
    for shape in lab.shapes:
        gapped = lab.matrices([(4, 3, 2, 1), (3, 2, 1, 1), (2, 2, 1, 1), (2, 2, 0, 0)], shape)
        lab.check(svd_product(2, absorb), gapped)
    for shape in lab.shapes * (lab.backend == "torch"):
        low = lab.matrices([(1, 0, 0, 0), (2, 2, 0, 0)], shape)
        lab.check(svd_product(3, absorb), low, identity, keeping_rank(low))


def test_projectors_values_and_square_roots(lab):
    a = lab.matrices([(4, 3, 2, 1), (2, 2, 1, 1), (2, 2, 0, 0)], (6, 4))

    def invariants(a):
        u, s, _ = matrices.svd(a, 2)
        root, w = matrices.svd(a, 2, "both")[0], matrices.svd(a, 2, "right")[0]
        projectors = u @ adjoint(u) + 2 * w @ adjoint(w)
        return projectors + root @ adjoint(root) * (s**3).sum(-1)[:, None, None]

    lab.check(invariants, a)


def test_eigh(lab):
    def square(a):
        w, u = matrices.eigh(a)
        return u * (w + w * w)[..., None, :] @ adjoint(u)

    def exact(a):
        h = hermitian_part(a)
        return h + h @ h

    spectra = [*SPECTRA, (1, -1, 1, -1), (-2, -2, 0, 1)]
    lab.check(square, lab.matrices(spectra, (4, 4), hermitian=True), exact)


@pytest.mark.parametrize("method", BASES)
def test_a_basis_projects_with_the_right_gradient(lab, method):
    def projected(a):
        q = orthonormal_basis(a, method)
        return q @ (adjoint(q) @ a)

    a = lab.matrices(SPECTRA[:5], (6, 4))
    lab.check(projected, a, identity, keeping_rank(a))


@pytest.mark.parametrize("dtype", ["float32", "complex64"])
def test_gradients_of_any_loss_are_finite(dtype):
    lab = Lab("torch", dtype)
    for shape in SHAPES:
        a = lab.matrices([*SPECTRA, (1, 1e-4, 1e-8, 1e-12)], shape)
        a = np.concatenate([a * 1e-15, a, a * 1e15])

        def loss(a):
            parts = [*matrices.qr(a), *matrices.cholesky_qr(a, None, 2)]
            parts += matrices.eigh(a[..., :4, :4])
            for absorb in (None, "left", "right", "both"):
                parts += matrices.svd(a, 3, absorb)
            return sum(real(part).sum() for part in parts)

        assert np.isfinite(lab.gradient(loss, a)).all()


@pytest.mark.parametrize("name", drivers.DRIVERS)
def test_drivers_with_cutoff_and_renorm_on_fermions(name):
    lab, leg = Lab("torch", "complex128"), fr.Index(2, 8, True)
    x = fr.random((leg, leg.conj()), fermionic=True, dtype="complex128")
    options = {} if "chol" in name or "qr" in name else {"cutoff": 0.3, "max_bond": 6}
    options |= {"renorm": 2} if "trunc" in name and "rand" not in name else {}

    def product(a):
        a = a if "svd" in name or "qr" in name else hermitian_part(a)
        left, _, right = drivers.DRIVERS[name](x.with_matrices(a[0]), **options)
        return fr.tensordot(left, right, 1).to_dense()[None]

    spectra = [(4, 4, 2, 1.5), (3, 1, 0.5, 0.5)]
    lab.check(product, lab.matrices(spectra, (4, 4), hermitian=True)[None, :2])


@pytest.mark.parametrize("start", ["product", "padded"])
@pytest.mark.parametrize("absorb", ["left", "both"])
def test_a_compressed_chain_has_the_gradient_of_the_exact_one(start, absorb):
    """Apply two layers to a matrix product state, with chi above its true rank."""
    lab, used = Lab("torch", "float64"), 1 if start == "product" else 2
    a = np.zeros((1, 3, 4, 4, 4, 4, 4))  # layers, sites, l, u, r, d
    a[..., :used, :used, :used, :used] = lab.noise(1, 3, 4, *[used] * 4)

    def amplitude(a, chi):
        xp = backend_of(a).xp
        chain = [a[0, 0, i, :, 0].mT for i in range(4)]
        for layer in (1, 2):
            chain = [xp.einsum("aub,lurd->aldbr", m, a[0, layer, i]) for i, m in enumerate(chain)]
            chain = [m.reshape(m.shape[0] * 4, 4, -1) for m in chain]
            chain[0], chain[3] = chain[0][:1], chain[3][..., :1]
            for i in range(3) if chi else ():
                q, r = matrices.qr(chain[i].reshape(-1, chain[i].shape[-1]))
                chain[i] = q.reshape(-1, 4, q.shape[-1])
                chain[i + 1] = xp.einsum("ab,bdc->adc", r, chain[i + 1])
            for i in (3, 2, 1) if chi else ():
                left, _, right = matrices.svd(chain[i].reshape(len(chain[i]), -1), chi, absorb)
                chain[i], chain[i - 1] = right.reshape(len(right), 4, -1), chain[i - 1] @ left
        return (chain[0][:, 0] @ chain[1][:, 0] @ chain[2][:, 0] @ chain[3][:, 0])[:1, 0]

    lab.check(lambda a: amplitude(a, 6), a, lambda a: amplitude(a, None), tolerance=1e-5)


def test_forward_mode_works_and_second_derivatives_are_refused():
    a, da = np.random.default_rng(0).standard_normal((2, 4, 3))
    for library, array in [(torch.func, torch.asarray), (jax, jax.numpy.asarray)]:
        change = library.jvp(qr_product, (array(a),), (array(da),))[1]
        np.testing.assert_allclose(change, da, atol=1e-12)
        gradient = library.grad(lambda a: (qr_product(a) ** 2).sum())
        for outer in (library.jacrev, library.jacfwd):
            with pytest.raises(NotImplementedError, match="first derivatives only"):
                outer(gradient)(array(a))
