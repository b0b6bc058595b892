import numpy as np
import pytest
from astropy.table import Table
from matplotlib.text import Text

from dkomatch import DeltaBasisMatcher, MatchWarning, TikhonovMatcher
from dkomatch.datasets import make_gaussian_psf, make_toy_psfs
from dkomatch.plots.report import plot_report

PSFS = make_toy_psfs(1)
PANEL_IMAGES = 7


@pytest.fixture
def matcher():
    return DeltaBasisMatcher().fit(*PSFS)


def extra_images(figure):
    return [image for axes in figure.axes for image in axes.images][PANEL_IMAGES:]


def test_a_miss_stands_out_and_pyplot_has_no_part():
    with pytest.warns(MatchWarning):
        missed = TikhonovMatcher(regularization=0.5).fit(*PSFS)
    figure = plot_report(missed)
    texts = [text.get_text() for text in figure.findobj(Text)]
    assert 'PSF models: TikhonovMatcher MISSED its tolerance' in texts
    assert str(missed.quality_) in texts
    assert figure.canvas.manager is None


def test_difference_is_free_of_sky_and_flux_scale(matcher):
    sharp, broad = (make_gaussian_psf(sigma, size=41) for sigma in (1, 2))
    before, after = [900 * sharp + 5, 300 * broad + 70], [900 * broad + 5, 300 * broad[:, :39] + 70]
    after[0][3, 4] = np.nan
    figure = plot_report(matcher, before, after)
    figure.draw_without_rendering()
    shown = [image.get_array() for image in extra_images(figure)]
    np.testing.assert_allclose(shown[2], 900 * (sharp - broad)[:, :39], atol=1e-6)
    assert np.abs(shown[5]).max() < 1e-6
    assert np.argwhere(shown[5].mask).tolist() == [[3, 4]]


@pytest.mark.parametrize('value', [0, np.nan])
def test_blank_cutouts(matcher, value):
    blank = [np.full((9, 9), value)] * 2
    assert len(extra_images(plot_report(matcher, blank, blank))) == 6


def test_one_image_and_a_target():
    matcher = DeltaBasisMatcher().fit(PSFS[0], target=PSFS[1])
    assert len(extra_images(plot_report(matcher, PSFS[:1], PSFS[1:]))) == 2


def test_maps_put_each_cell_in_its_place(monkeypatch, matcher):
    x, y = np.array([[49.5, 149.5, 249.5] * 2, [24.5] * 3 + [74.5] * 3])
    cells = Table({'x': x, 'y': y, 'mismatch': np.arange(6) / 100, 'broadening': np.ones(6)})
    monkeypatch.setattr(type(matcher), 'cell_quality_', cells[::-1])
    mismatch, _ = extra_images(plot_report(matcher))
    np.testing.assert_allclose(mismatch.get_array(), [[0, 1, 2], [3, 4, 5]])
    assert mismatch.get_extent() == [-0.5, 299.5, -0.5, 99.5]
