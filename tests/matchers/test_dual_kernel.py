import numpy as np
import pytest
from scipy.signal import fftconvolve

from dkomatch import PSF, DualKernelMatcher, MatchWarning, conf, read_matcher
from dkomatch.core.moments import adaptive_moments, shape_to_covariance
from dkomatch.core.quality import measure_quality
from dkomatch.core.stamps import gaussian, is_identity
from dkomatch.datasets import make_gaussian_psf, make_telescope_psf, make_toy_psfs
from dkomatch.matchers.base import fit_problems
from dkomatch.matchers.problem import Problem
from dkomatch.solvers.mixture.components import smallest_common_covariance

torch = pytest.importorskip('torch')

SHAPES = (1.8, 0.55, 30), (1.7, 0.6, -50)
CROSSED = tuple(make_gaussian_psf(*shape, size=25) for shape in SHAPES)


@pytest.fixture(scope='module')
def crossed():
    return DualKernelMatcher().fit(*CROSSED)


def test_toy_1_gives_back_its_blur_and_an_identity():
    matcher = DualKernelMatcher().fit(*make_toy_psfs(1))
    blur, alone = matcher.kernel_arrays_
    assert is_identity(alone)
    assert np.abs(blur - make_gaussian_psf(1, 0.6, 40, size=len(blur))).sum() < 0.06


def test_toy_2_is_not_blurred_to_hide_its_noise():
    matcher = DualKernelMatcher().fit(*make_toy_psfs(2))
    assert all(map(is_identity, matcher.kernel_arrays_))
    assert matcher.converged_
    assert list(matcher.components_['sigma']) == [0, 0]


def test_crossed_gaussians_reach_the_theoretical_limit(crossed):
    common = smallest_common_covariance(*(shape_to_covariance(*shape) for shape in SHAPES))
    limit = np.linalg.det(common) ** 0.25 / 1.8
    assert limit == pytest.approx(1.277, abs=0.001)
    assert crossed.quality_.broadening == pytest.approx(limit, rel=0.01)
    assert crossed.converged_
    assert crossed.quality_.negative_weight == 0


def test_the_components_redraw_the_kernels(crossed):
    for number, kernel in enumerate(crossed.kernel_arrays_, 1):
        rows = crossed.components_[crossed.components_['kernel'] == number]
        redrawn = sum(
            w * gaussian(shape_to_covariance(sigma, q, theta), kernel.shape, (dx, dy))
            for _, w, sigma, q, theta, dx, dy in rows
        )
        assert len(rows) == 3
        np.testing.assert_allclose(redrawn, kernel, atol=1e-9)


def test_the_history_adds_up_and_falls(crossed):
    history = crossed.loss_history_
    assert history.colnames == ['step', 'total', 'mismatch', 'broadening', 'size']
    assert 100 < len(history) <= 180
    np.testing.assert_allclose(
        sum(history[name] for name in history.colnames[2:]), history['total']
    )
    assert history['total'][-1] < history['total'][0]


@pytest.mark.filterwarnings('ignore::dkomatch.PSFWarning')
def test_the_broadening_in_the_loss_is_free_of_the_noise():
    noise = np.random.default_rng(0).normal(0, 0.04 / 25, (2, 25, 25))
    noise -= noise.mean(axis=(1, 2), keepdims=True)
    matcher = DualKernelMatcher().fit(*(PSF(psf, noise=0.04) for psf in CROSSED + noise))
    clean = measure_quality(np.array(CROSSED), np.array(matcher.kernel_arrays_))
    assert matcher.loss_history_['broadening'][-1] == pytest.approx(clean.broadening, abs=0.03)


def test_a_higher_penalty_trades_mismatch_for_sharpness(crossed):
    curve = crossed.tradeoff_
    assert list(curve['chosen']) == [False] * 8 + [True]
    assert (np.diff(curve['mismatch'][:5]) < 0).all()
    assert (np.diff(curve['broadening'][:5]) > 0).all()
    assert curve['broadening'][-1] == crossed.quality_.broadening


def test_a_looser_tolerance_keeps_more_resolution(crossed):
    loose = DualKernelMatcher(tolerance=0.05).fit(*CROSSED).quality_
    assert 0.02 < loose.mismatch <= 0.05
    assert loose.broadening < crossed.quality_.broadening - 0.01


@pytest.mark.parametrize('seed', [1, np.random.default_rng(2)])
def test_another_seed_gives_other_kernels_of_the_same_quality(crossed, seed):
    other = DualKernelMatcher(random_state=seed).fit(*CROSSED)
    assert not np.array_equal(other.kernel_arrays_, crossed.kernel_arrays_)
    assert other.quality_.broadening == pytest.approx(crossed.quality_.broadening, abs=0.01)


def test_a_blur_of_well_under_a_pixel_is_found():
    blur = np.outer(*[[0.03, 0.94, 0.03]] * 2)
    sharp = make_gaussian_psf(1.2, size=21)
    matcher = DualKernelMatcher(tolerance=0.001).fit(sharp, fftconvolve(sharp, blur, 'same'))
    assert matcher.kernel_arrays_[0].max() == pytest.approx(0.94**2, abs=0.02)
    assert matcher.quality_.broadening == pytest.approx(1, abs=0.002)


def test_cells_fitted_as_a_batch_are_as_good_as_alone(crossed):
    problems = [Problem.prepare(psfs, None, None, None) for psfs in (CROSSED, CROSSED[::-1])]
    first, second = fit_problems(DualKernelMatcher(), problems)
    np.testing.assert_allclose(first.kernel_arrays_, second.kernel_arrays_[::-1], atol=0.01)
    assert first.converged_
    assert first.quality_.broadening == pytest.approx(crossed.quality_.broadening, abs=0.01)


def test_spikes_miss_the_tolerance_and_the_warning_names_a_remedy():
    with pytest.warns(MatchWarning, match='ConvexMatcher'):
        matcher = DualKernelMatcher(n_steps=90).fit(
            make_telescope_psf(2.5, size=41), make_telescope_psf(4, theta=45, size=41)
        )
    assert not matcher.converged_


@pytest.mark.filterwarnings('ignore::dkomatch.MatchWarning')
def test_a_halo_is_drawn_round_and_not_cut_to_a_square():
    core = make_gaussian_psf(1.2, size=81)
    halo = 0.65 * core + 0.35 * make_gaussian_psf(8, size=81)
    matcher = DualKernelMatcher().fit(core, halo)
    kernel = matcher.kernel_arrays_[0]
    middle = len(kernel) // 2
    assert kernel[middle, 0] < 0.1 * kernel[middle, middle - 6]
    assert matcher.quality_.mismatch < 0.03


def with_companions(psf):
    """Blur with a core and four faint spots, which three Gaussians cannot draw."""
    spots = {(0, 0): 0.8, (6, 0): 0.05, (-5, 3): 0.05, (0, -7): 0.05, (2, 6): 0.05}
    kernel = sum(flux * gaussian(np.eye(2), psf.shape, spot) for spot, flux in spots.items())
    return fftconvolve(psf, kernel, 'same')


@pytest.mark.parametrize('seed', [0, 1])
def test_the_mixture_grows_until_it_meets_the_tolerance(seed):
    psf = make_gaussian_psf(1.2, size=29)
    matcher = DualKernelMatcher(random_state=seed).fit(psf, with_companions(psf))
    assert np.count_nonzero(matcher.components_['kernel'] == 1) > 3
    assert matcher.quality_.delta_ee < 0.008
    assert matcher.quality_.broadening < 1.02


def test_an_explicit_number_of_components_and_of_steps_is_kept():
    psf = make_gaussian_psf(1.2, size=29)
    with pytest.warns(MatchWarning, match='more n_components'):
        matcher = DualKernelMatcher(n_components=3, n_steps=100).fit(psf, with_companions(psf))
    assert np.bincount(matcher.components_['kernel']).max() == 3
    assert len(matcher.loss_history_) == 100


def test_only_the_cells_that_miss_grow():
    psf, blurred = make_gaussian_psf(1.2, size=29), make_gaussian_psf(1.8, size=29)
    pairs = (psf, blurred), (psf, with_companions(psf)), (blurred, psf)
    cells = fit_problems(DualKernelMatcher(), [Problem.prepare(p, None, None, None) for p in pairs])
    assert [np.bincount(cell.components_['kernel']).max() > 3 for cell in cells] == [0, 1, 0]
    assert all(cell.converged_ for cell in cells)


@pytest.mark.filterwarnings('ignore::dkomatch.MatchWarning')
def test_a_halo_far_outside_the_core_gets_its_flux():
    core = make_gaussian_psf(1.2, size=101)
    halo = 0.9 * make_gaussian_psf(1.6, size=101) + 0.1 * make_gaussian_psf(16, size=101)
    assert DualKernelMatcher().fit(core, halo).quality_.delta_ee < 0.008


@pytest.mark.filterwarnings('ignore::dkomatch.MatchWarning')
@pytest.mark.parametrize('objective', ['default', 'published'])
def test_a_callers_autocast_changes_nothing(objective):
    matcher = DualKernelMatcher(objective=objective, n_steps=12, kernel_size=9)
    plain = matcher.fit(*CROSSED).kernel_arrays_
    with torch.autocast('cpu'):
        np.testing.assert_array_equal(matcher.fit(*CROSSED).kernel_arrays_, plain)
        assert torch.is_autocast_enabled('cpu')


def test_the_published_objective_stays_near_the_trivial_answer():
    sharp, broad = make_toy_psfs(1)
    matcher = DualKernelMatcher(objective='published', n_components=1, n_steps=500)
    matcher.fit(sharp, broad)
    assert matcher.quality_.mismatch < 0.01
    assert 1.1 < matcher.quality_.broadening < 1.23
    assert matcher.kernel1_.shape == sharp.shape
    assert matcher.loss_history_.colnames[2:] == ['chi2', 'size', 'smoothness', 'offsets']
    first, second = matcher.components_
    assert (second['dx'], second['dy']) == (0, 0)
    assert first['sigma'] <= adaptive_moments(broad).fwhm / 2.354
    assert second['sigma'] <= 1.001


def test_tables_survive_saving(crossed, tmp_path):
    crossed.write(tmp_path / 'kernels.fits')
    twin = read_matcher(tmp_path / 'kernels.fits')
    for table in ('components_', 'loss_history_', 'tradeoff_'):
        for name in getattr(crossed, table).colnames:
            np.testing.assert_array_equal(getattr(twin, table)[name], getattr(crossed, table)[name])


@pytest.mark.filterwarnings('ignore::dkomatch.MatchWarning')
@pytest.mark.parametrize('objective', ['default', 'published'])
def test_global_state_is_left_alone_and_does_not_matter(objective):
    def state():
        legacy = np.random.get_state()[1]  # noqa: NPY002
        seeds = torch.get_rng_state().numpy().tobytes(), legacy.tobytes()
        return seeds, torch.get_num_threads(), torch.get_default_dtype(), torch.is_grad_enabled()

    with torch.no_grad(), conf.set_temp('n_threads', 1):
        before = state()
        DualKernelMatcher(objective=objective, n_steps=1, kernel_size=7).fit(*CROSSED)
        assert state() == before


@pytest.mark.parametrize(
    ('settings', 'message'),
    [
        ({'kernel_size': 18}, 'must be odd.* Use 19'),
        ({'kernel_size': 2051}, 'limit of 2049'),
        ({'n_components': 0}, 'n_components must be at least 1'),
        ({'n_steps': 0}, 'n_steps must be at least 1'),
        ({'objective': 'paper'}, "one of 'default', 'published'"),
        ({'device': 'abacus'}, "device='abacus' cannot be used"),
        ({'device': 'meta'}, "device='meta' cannot be used"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        DualKernelMatcher(**settings).fit(*CROSSED)
