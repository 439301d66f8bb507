from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib.figure import Figure

import flatray_vmc as fv


def measured(energies, variances, error=0.01):
    pairs = zip(energies, variances, strict=True)
    return [SimpleNamespace(mean=e, variance=v, error=error) for e, v in pairs]


def test_a_line_against_the_variance_or_the_bond_dimension():
    found = measured([-4.0, -4.5, -4.75], [2, 1, 0.5])
    line = fv.extrapolate(found)
    assert (line.energy, line.slope) == pytest.approx((-5, 0.5))
    assert fv.extrapolate(found, bond_dims=[2, 4, 8]).slope == pytest.approx(2)
    assert "no upper bound" in repr(line)
    drawn = line.plot(ax=Figure().add_subplot())
    assert [0, pytest.approx(-5)] in [x.get_xydata()[0].tolist() for x in drawn.lines]


def test_its_error_is_that_of_the_points_carried_to_zero():
    line = fv.extrapolate(measured([-4.0, -4.5], [2, 1]))
    assert line.error == pytest.approx(0.01 * np.hypot(2, 1))


@pytest.mark.parametrize(
    ("found", "bond_dims", "words"),
    [
        (measured([-4], [1]), None, "two or more"),
        (measured([-4, -5], [2, 1]), [4], "one for each"),
        (measured([-4, -5], [1, 2]), None, "do not fall"),
        (measured([-4, -5], [2, 1], np.nan), None, "finite"),
        ([-4, -5], None, "results of `measure`"),
    ],
)
def test_what_gives_no_line_is_refused(found, bond_dims, words):
    with pytest.raises((ValueError, TypeError), match=words):
        fv.extrapolate(found, bond_dims)
