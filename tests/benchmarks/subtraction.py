"""Transients in simulated fields beside the ideal, and the stars of real frames beside ois."""

import warnings
from importlib.util import find_spec

import numpy as np
from astropy.io import fits
from scipy import fft, ndimage

import dkomatch
from dkomatch.core.stamps import resize
from dkomatch.datasets import make_moffat_psf
from tests.benchmarks.measure import real_data

#: Two frames, whether the PSF varies, and the side of ois' kernel.
PAIRS = {
    'TOROS': ('toros_eso085_a', 'toros_eso085_b', True, 11),
    'DECam i': ('decam_i_04c', 'decam_i_04e', False, 21),
}
MOST_STARS = 30
SATURATION = 55000
#: Of the simulations: the side, the sky in electrons, and the reference's depth.
SIDE, SKY, DEPTH = 512, 300, 4


def relative_residual(difference, image, epsf):
    """Return the median, over the brightest half of the stars, of the relative L2 residual."""
    half = len(epsf.data) // 4
    brightest = np.argsort(-epsf.fluxes)[: min(len(epsf.fluxes) // 2, MOST_STARS)]

    def norm(array, x, y):
        stamp = array[max(y - half, 0) : y + half + 1, max(x - half, 0) : x + half + 1]
        return np.linalg.norm(np.nan_to_num(stamp - np.nanmedian(stamp[[0, -1]])))

    stars = epsf.positions[brightest].round().astype(int)
    return np.median([norm(difference, x, y) / norm(image, x, y) for x, y in stars])


def differences(images, varies, size):
    yield 'unmatched', images[0] - images[1]
    yield 'dkomatch', dkomatch.subtract(*images).difference
    if find_spec('ois'):
        from ois import optimal_system

        saturated = (images > SATURATION).any(axis=0)
        masked = [np.ma.array(image, mask=saturated) for image in images]
        for method, options in [('Bramich', {}), ('AdaptiveBramich', {'poly_degree': 1})]:
            if varies or not options:
                found = optimal_system(*masked, (size, size), 0, method, **options)
                yield f'ois, {method}', np.ma.filled(found[0], np.nan)


def static_sky(name, rng):
    """Return the spectrum of a field in electrons, with its stars between the pixels."""
    count = {'sparse': 120, 'crowded': 30000, 'galaxy': 12}[name]
    fluxes = np.minimum(200 * rng.uniform(size=count) ** -1.2, 3e5)
    if name != 'crowded':
        fluxes = 10 ** rng.uniform(3.5, 5.3, count)
    fine = np.zeros((3 * SIDE, 3 * SIDE))
    np.add.at(fine, tuple(rng.integers(0, 3 * SIDE, (2, count))), fluxes)
    frequencies = fft.fftfreq(SIDE, 1 / SIDE).round().astype(int)
    spectrum = fft.fft2(fine)[np.ix_(frequencies, frequencies)]
    if name == 'galaxy':
        y, x = np.indices((SIDE, SIDE)) - SIDE / 2
        clumps = ndimage.gaussian_filter(rng.normal(size=(SIDE, SIDE)), 1)
        spectrum += fft.fft2(4000 * np.exp(-np.hypot(x, 1.5 * y) / 60 + 1.3 * clumps))
    return spectrum


def filtered(image, spectrum):
    return fft.ifft2(fft.fft2(image) * spectrum).real


def simulate(name, seed):
    """Return two exposures, the places and fluxes of the transients, and the ideal's flux map."""
    rng = np.random.default_rng(seed)
    sky = static_sky(name, rng)
    psfs = [make_moffat_psf(*shape, size=61) for shape in ((1.8, 0.9, 20), (1.35, 0.95, 110))]
    new, old = (fft.fft2(fft.ifftshift(resize(psf, (SIDE, SIDE)))) for psf in psfs)
    expected = [fft.ifft2(sky * new).real + SKY, DEPTH * (fft.ifft2(sky * old).real + SKY)]
    variances = expected[0], expected[1] / DEPTH**2

    # Zackay, Ofek & Gal-Yam (2016), with the true PSFs, scale and skies.
    noise = np.median(variances[0]) * abs(old) ** 2 + np.median(variances[1]) * abs(new) ** 2
    weight = np.conj(new * old) / noise / np.mean(abs(new * old) ** 2 / noise)
    filters = weight * old, weight * new
    squares = (fft.fft2(fft.ifft2(one).real ** 2) for one in filters)
    error = np.sqrt(sum(map(filtered, variances, squares)))

    places = tuple(np.mgrid[60:470:65, 60:470:65].reshape(2, -1) + rng.integers(-15, 16, (2, 49)))
    transients = np.zeros((SIDE, SIDE))
    transients[places] = 25 * error[places]
    images = rng.poisson([expected[0] + filtered(transients, new), expected[1]]).astype('f4')
    ideal = filtered(images[0] - SKY, filters[0]) - filtered(images[1] / DEPTH - SKY, filters[1])
    return images, transients, ideal, error


def detection_metrics(flux, flux_error, transients, ideal_error):
    """Return S/N over that in theory, flux over the truth, the sky's score, and the false peaks."""
    is_new, score = transients > 0, np.nan_to_num(flux / flux_error)
    static = np.pad(~ndimage.maximum_filter(is_new, 25)[30:-30, 30:-30], 30)
    recovered = np.mean(flux[is_new] / transients[is_new])
    peaks = (abs(score) == ndimage.maximum_filter(abs(score), 9)) & (abs(score) > 5)
    signal_to_noise = recovered / np.std((flux / ideal_error)[static])
    return signal_to_noise, recovered, score[static].std(), np.sum(peaks & static)


def run_simulations(seeds=(0, 1, 2)):
    print(f'{"":<19}{"S/N":>6}{"flux":>7}{"score σ":>9}{"false peaks":>13}')
    for name in ('sparse', 'crowded', 'galaxy'):
        rows = {'ideal': [], 'dkomatch': []}
        for seed in seeds:
            images, transients, ideal, error = simulate(name, seed)
            found = dkomatch.subtract(*images, gain=1, score=True)
            rows['ideal'].append(detection_metrics(ideal, error, transients, error))
            rows['dkomatch'].append(
                detection_metrics(found.flux, found.flux_error, transients, error)
            )
        for method, values in rows.items():
            ratio, flux, sigma, peaks = np.mean(values, axis=0)
            print(f'{name:<9}{method:<10}{ratio:6.3f}{flux:7.3f}{sigma:9.3f}{peaks:13.1f}')


def run():
    warnings.simplefilter('ignore', dkomatch.PSFWarning)
    run_simulations()
    for title, (*names, varies, size) in PAIRS.items() if (folder := real_data()) else ():
        paths = [folder / 'images' / f'{name}.fits' for name in names]
        images = np.array([fits.getdata(path) for path in paths], dtype=float)
        epsf = dkomatch.build_epsfs(*images)[0]
        for name, difference in differences(images, varies, size):
            print(f'{title:<9}{name:<26}{relative_residual(difference, images[0], epsf):6.1%}')
