"""Functions of a measurement's means, and how results show themselves."""

import pickle

import numpy as np
import pytest
from scipy.signal import lfilter

import flatray_vmc as fv
from flatray_vmc.parallel import Ranks
from flatray_vmc.sampling import BinningAccumulator
from flatray_vmc.sampling.sampler import Tempering
from flatray_vmc.sampling.statistics import jackknife
from tests.vmc.toy import toy

H = fv.heisenberg(fv.Square((1, 4)))
o = fv.SiteOperators(H.space)
WANTED = fv.observables.build(H.space, ["spin_z", "spin_z_correlation"])
WANTED["flip"] = o.s_plus(0) * o.s_minus(2)
PSI = toy(H.space, phases=True, spread=0.3)


def nonlinear(means):
    """A connected correlation, the size of a Fourier component, and a ratio of unlike weights."""
    sz, both = means["spin_z"], means["spin_z_correlation"]
    ratio = (means["flip"].real + both[0, 1]) / (means["energy"] - 2)
    return [both[0, 3] - sz[0] * sz[3], abs(np.fft.fft(sz)[1] + 1), ratio]


def tallied(series, weights):
    length, chains = weights.shape
    tally = BinningAccumulator(length, chains, chains, series.shape[2:])
    for position in range(length):
        tally.add(position, slice(None), series[position], weights[position])
    return tally.estimate(Ranks())


@pytest.fixture(scope="module")
def measured():
    return fv.measure(PSI, H, samples=512, burn_in=8, observables=WANTED)


def test_the_jackknife_leaves_out_whole_chains_with_their_weights():
    rng = np.random.default_rng(0)
    x, y, u, v = 1 + rng.random((4, 6, 40))
    found = jackknife(lambda m: m["x"] / m["y"], {"x": tallied(x, u), "y": tallied(y, v)})
    kept = ~np.eye(40, dtype=bool)
    ratios = [
        np.average(x[:, k], weights=u[:, k]) / np.average(y[:, k], weights=v[:, k]) for k in kept
    ]
    assert found.mean == pytest.approx(np.average(x, weights=u) / np.average(y, weights=v))
    assert found.error == pytest.approx(np.sqrt(39) * np.std(ratios))


@pytest.mark.parametrize(("chains", "length"), [(1, 500), (4, 100), (40, 10), (300, 2)])
def test_a_mean_gets_its_own_error_back(chains, length):
    noise = np.random.default_rng(0).normal(size=(length, chains, 2)) @ [[1, 1j], [0, 1]]
    found = tallied(lfilter([1], [1, -0.8], noise, axis=0), np.ones((length, chains)))
    again = jackknife(lambda means: means["x"], {"x": found})
    np.testing.assert_allclose(again.error, found.error, rtol=0.06 if chains > 256 else 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("chains", "length"), [(2, 300), (64, 12)])
def test_errors_of_correlated_weighted_chains_cover_the_truth(chains, length):
    scores = []
    for seed in range(100):
        noise = np.random.default_rng(seed).normal(size=(50 + length, chains))
        # Of width 1.5 and tau = 5.7, and weighted back to width 1.
        x = 1.5 * np.sqrt(1 - 0.7**2) * lfilter([1], [1, -0.7], noise, axis=0)[50:]
        weights = np.exp(-(1 - 1.5**-2) * x**2 / 2)
        means = {"x": tallied(3 + x, weights), "xx": tallied((3 + x) ** 2, weights)}
        found = jackknife(
            lambda m: [m["xx"] - m["x"] ** 2, m["x"] / m["xx"], np.log(m["x"])], means
        )
        scores.append((found.mean - [1, 0.3, np.log(3)]) / found.error)
    np.testing.assert_allclose(np.sqrt(np.mean(np.square(scores), axis=0)), 1, atol=0.22)


@pytest.mark.slow
def test_errors_of_blurred_and_tempered_measurements_cover_the_truth(monkeypatch):
    def hot(sampler, psi, configs):
        sampler.tempering = Tempering(0.5, 0.0)
        return configs

    monkeypatch.setattr("flatray_vmc.driver.measurement.tempered", hot)
    exact = nonlinear(fv.exact_expectation(PSI, {"energy": H, **WANTED}))
    options = {"samples": 1024, "walkers": 128, "burn_in": 4, "observables": WANTED}
    found = [fv.measure(PSI, H, seed=seed, **options).jackknife(nonlinear) for seed in range(80)]
    spreads = np.sqrt(np.mean([((x.mean - exact) / x.error) ** 2 for x in found], axis=0))
    np.testing.assert_allclose(spreads, 1, atol=0.25)


def test_functions_of_a_measurement(measured):
    exact = nonlinear(fv.exact_expectation(PSI, {"energy": H, **WANTED}))
    found = pickle.loads(pickle.dumps(measured)).jackknife(nonlinear)
    assert (abs(found.mean - exact) < 4 * found.error).all() and (found.error < 0.1).all()
    # The total is fixed, so its parts' errors cancel.
    assert measured.jackknife(lambda means: means["spin_z"].sum()).error < 1e-13
    with pytest.raises(KeyError, match=r"'density' was not measured.*'spin_z'"):
        measured.jackknife(lambda means: means["density"])
    with pytest.raises(TypeError, match="must return a number or an array"):
        measured.jackknife(dict)


def test_a_function_cannot_change_the_measurement(measured):
    before = measured.to_dict()
    measured.jackknife(lambda means: means["spin_z"].__imul__(2))
    assert measured.to_dict() == before and "_shifts" not in before


def test_a_table_has_a_row_for_each_number(measured):
    table = measured.table()
    rows = [dict(zip(table, x, strict=True)) for x in zip(*table.values(), strict=True)]
    rows = {(x["observable"], x["i"], x["j"]): x for x in rows}
    assert len(rows) == 1 + 4 + 16 + 1
    assert rows["energy", None, None]["variance"] == measured.variance
    assert rows["flip", None, None]["mean_imag"] == measured.observables["flip"].mean.imag
    both = measured.observables["spin_z_correlation"]
    assert rows["spin_z_correlation", 1, 2]["error"] == both.error[1, 2]
    assert list(both.table()) == ["i", "j", "mean", "error", "variance", "tau", "r_hat"]


@pytest.mark.filterwarnings("ignore::flatray_vmc.ConvergenceWarning")
def test_results_are_short_and_draw_themselves(measured):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("agg")
    run = fv.optimize(PSI, H, steps=14, samples=16, burn_in=1)
    name = "<b>$^$"
    odd = fv.measure(PSI, H, samples=32, burn_in=1, observables={name: [o.sz(0)] * 500})
    for result in (measured, odd, run, odd.observables[name], measured.jackknife(nonlinear)):
        assert len(repr(result)) < 160 and "±" in result._repr_html_()
        assert len(result._repr_html_()) < 2000 and name not in result._repr_html_()
    assert run.table()["energy"] == [x.energy for x in run.history]
    np.testing.assert_array_equal(run.plot().lines[0].get_ydata(), run.table()["energy"])
    spins, both, flip = measured.plot()
    means = {key: x.mean for key, x in measured.observables.items()}
    np.testing.assert_array_equal(spins.lines[0].get_ydata(), means["spin_z"])
    np.testing.assert_array_equal(both.images[0].get_array(), means["spin_z_correlation"])
    assert len(flip.containers) == 2 and measured.plot("energy", ax=flip) is flip
    odd.plot(name).figure.canvas.draw()
    with pytest.raises(ValueError, match="Choose what to draw"):
        measured.plot("density")
    pyplot.close("all")
