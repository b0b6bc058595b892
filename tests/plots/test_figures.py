import subprocess
import sys

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text

from dkomatch import (
    DeltaBasisMatcher,
    DualKernelMatcher,
    TikhonovMatcher,
    build_epsf,
    compare,
    plots,
)
from dkomatch.datasets import make_gaussian_psf, make_toy_field, make_toy_psfs
from dkomatch.plots.style import name_texts

# Not valid as a formula, so drawing it as one fails.
NAME = r'_a$\b^$.fits'
SHARP, BROAD = make_gaussian_psf(1, size=15), make_gaussian_psf(1.6, 0.7, 20, size=15)


@pytest.fixture(scope='module')
def matchers():
    fitted = compare(
        BROAD,
        SHARP,
        methods=['photutils', 'cross', 'delta'],
        names=[NAME, 'é'],
        return_matchers=True,
    )[1]
    return {NAME: fitted.pop('photutils'), **fitted}


def draw(plot, *arguments):
    figure = Figure()
    assert plot(*arguments, figure=figure) is figure
    return figure


def texts(figure):
    return '|'.join(text.get_text() for text in figure.findobj(Text)).replace(r'\$', '$')


def images(figure):
    return [image.get_array() for axes in figure.axes for image in axes.images]


@pytest.mark.parametrize(
    'plot',
    [
        plots.plot_match,
        plots.plot_comparison,
        plots.plot_residual_profiles,
        plots.plot_growth_curves,
        plots.plot_tradeoff,
    ],
)
def test_names_stay_text_and_settings_stay_as_they_were(plot, matchers):
    settings = dict.copy(mpl.rcParams)
    figure = draw(plot, matchers[NAME] if plot is plots.plot_match else matchers)
    figure.draw_without_rendering()
    assert NAME in texts(figure)
    assert dict.copy(mpl.rcParams) == settings


@pytest.mark.parametrize(
    ('names', 'shown'),
    [
        (['/data/survey/night_1/g.fits', '/data/survey/night_1/r.fits'], ['g.fits', 'r.fits']),
        ([f'/data/survey/night_{n}/reduced/psf.fits' for n in (1, 2)], ['night_1', 'night_2']),
        (
            [f'jw01234_nircam_f200w_epoch{n}_webbpsf_model.fits' for n in (1, 2)],
            ['epoch1', 'epoch2'],
        ),
    ],
)
def test_long_names_keep_what_tells_them_apart(names, shown):
    for text, part in zip(name_texts(names), shown, strict=True):
        assert part in text
        assert len(text) <= 24


def test_pyplot_is_used_only_without_a_figure():
    script = """if True:
        import sys
        from dkomatch import DeltaBasisMatcher, datasets, plots
        assert 'matplotlib' not in sys.modules
        import matplotlib.figure
        matplotlib.use('svg')
        matcher = DeltaBasisMatcher().fit(*datasets.make_toy_psfs(1))
        plots.plot_match(matcher, figure=matplotlib.figure.Figure())
        assert 'matplotlib.pyplot' not in sys.modules
        figure = matcher.plot()
        import matplotlib.pyplot as plt
        assert plt.get_fignums() == [figure.number] and plt.get_backend() == 'svg'
    """
    subprocess.run([sys.executable, '-c', script], check=True)


def test_panel_shows_the_fit(matchers):
    matcher = matchers['cross']
    shown = images(draw(plots.plot_match, matcher))
    for image, stamp in zip(
        [shown[0], shown[3], shown[1], shown[4]],
        [BROAD, SHARP, *matcher.kernel_arrays_],
        strict=True,
    ):
        np.testing.assert_allclose(image, stamp / stamp.max())
    assert len(shown) == 7


@pytest.mark.filterwarnings('ignore:A kernel has a negative weight')
def test_panel_of_many_psfs_shows_the_worst():
    psfs = [make_gaussian_psf(sigma, size=25) for sigma in np.linspace(1, 1.5, 40)]
    psfs[17] = make_gaussian_psf(1.2, 0.2, size=25)
    matcher = TikhonovMatcher(tolerance=1).fit(*psfs)
    found = texts(draw(plots.plot_match, matcher))
    assert '5 of 40' in found
    assert 'psf18' in found


def test_panel_of_one_psf_shows_its_target():
    matcher = TikhonovMatcher().fit(SHARP, target=BROAD)
    assert 'psf1 − target' in texts(draw(plots.plot_match, matcher))


@pytest.mark.parametrize(
    'plot', [plots.plot_match, plots.plot_residual_profiles, plots.plot_growth_curves]
)
def test_equal_one_pixel_psfs_can_be_drawn(plot):
    figure = draw(plot, DeltaBasisMatcher().fit(np.ones((1, 1)), np.ones((1, 1))))
    figure.draw_without_rendering()
    assert all(np.isfinite(axes.get_ylim()).all() for axes in figure.axes)


def test_comparison_has_the_sharper_psf_as_source_and_the_true_residual(matchers):
    shown = images(draw(plots.plot_comparison, matchers))
    source, _, matched_source, matched_target, residual = shown[:5]
    assert len(shown) == 15
    np.testing.assert_allclose(source, SHARP / SHARP.max())
    np.testing.assert_allclose(residual, matched_source - matched_target)
    assert residual.std() * BROAD.max() == pytest.approx(matchers[NAME].quality_.rms, rel=1e-3)


def test_each_profile_has_the_others_behind_it(matchers):
    figure = draw(plots.plot_residual_profiles, matchers)
    curves = [[tuple(line.get_ydata()) for line in axes.lines[1:]] for axes in figure.axes]
    own = [lines[-1] for lines in curves]
    assert len(set(own)) == 3
    assert all(set(lines) == set(own) for lines in curves)
    assert own[0][0] == images(draw(plots.plot_comparison, matchers))[4][7, 7]


def test_largest_gap_in_growth_is_delta_ee(matchers):
    gap = draw(plots.plot_growth_curves, matchers[NAME]).axes[1].lines[-1].get_ydata()
    assert gap.max() == pytest.approx(matchers[NAME].quality_.delta_ee)


@pytest.mark.needs_torch
def test_loss_and_tradeoff_of_dko():
    matcher = DualKernelMatcher().fit(*make_toy_psfs(3))
    history, quality = matcher.loss_history_, matcher.quality_
    lines = draw(plots.plot_loss, matcher).axes[0].lines
    for line, term in zip(lines, history.colnames[1:], strict=True):
        np.testing.assert_array_equal(line.get_ydata(), history[term])
    _, point, curve = draw(plots.plot_tradeoff, matcher).axes[0].lines
    assert point.get_xydata().tolist() == [[quality.broadening, quality.excess_mismatch]]
    assert sorted(curve.get_xdata()) == sorted(matcher.tradeoff_['broadening'][:-1])


def test_toy_field_with_its_epsf():
    image = make_toy_field()
    epsf = build_epsf(image)
    figure = draw(plots.plot_epsf, image, epsf)
    np.testing.assert_array_equal(figure.axes[0].collections[0].get_offsets(), epsf.positions)
    assert 'axis ratio 0.90' in texts(figure)


def test_misuse_is_named_before_a_figure_is_opened(matchers):
    with pytest.raises(AttributeError, match='not fitted'):
        plots.plot_match(TikhonovMatcher())
    with pytest.raises(TypeError, match='return_matchers=True'):
        plots.plot_comparison(compare(SHARP, BROAD, methods='delta'))
    with pytest.raises(ValueError, match='matchers is empty'):
        plots.plot_tradeoff({})
    with pytest.raises(TypeError, match='no loss history'):
        plots.plot_loss(matchers['delta'])
    with pytest.raises(TypeError, match='result of build_epsf'):
        plots.plot_epsf(SHARP, SHARP)
    with pytest.raises(ValueError, match='figure must be empty'):
        plots.plot_tradeoff(matchers, figure=draw(plots.plot_tradeoff, matchers))
