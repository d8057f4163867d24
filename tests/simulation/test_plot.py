"""The figure of an ensemble."""

import matplotlib.pyplot as plt
import numpy as np
import pytest

import diffrax_sig as dsig


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def ensemble(ts, ys, failed):
    counts = np.zeros(len(failed), int)
    return dsig.Simulation(np.array(ts), ys, np.array(failed), counts, counts, "Euler")


def test_bands_and_paths_leave_out_failures():
    x = np.r_[np.nan, np.arange(101.0)][:, None] * [1, 2]
    ys = {"x": x, "z": np.stack([x, 1j * x], axis=-1)}
    figure = ensemble([0, 1], ys, np.isnan(x[:, 0])).plot(paths=2, panels=4)
    names = ["y['x']", "Re y['z'][0]", "Im y['z'][0]", "Re y['z'][1]"]
    assert [panel.get_ylabel() for panel in figure.axes] == names
    lines, bands = figure.axes[0].lines, figure.axes[0].collections
    np.testing.assert_array_equal([x.get_ydata() for x in lines], x[[51, 1, 2]])
    assert set(bands[0].get_paths()[0].vertices[:, 1].round()) == {5, 10, 95, 190}
    assert "1 failed" in figure.get_suptitle() and "4 of 5" in figure.get_suptitle()


def test_one_save_time_gives_a_histogram():
    (panel,) = ensemble([2], np.arange(100.0)[:, None], [False] * 100).plot().axes
    assert panel.get_xlabel() == "y at t = 2"
    np.testing.assert_allclose([x.get_height() for x in panel.patches], [1 / 99] * 10)


def test_nothing_to_draw_is_explained():
    with pytest.raises(ValueError, match="all 1 paths failed"):
        ensemble([1], np.full((1, 1), np.nan), [True]).plot()
