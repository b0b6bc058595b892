"""The methods on real pairs of PSFs, beside photutils at its best."""

import astropy.units as u
import numpy as np
from photutils.psf_matching import make_kernel, make_wiener_kernel

import dkomatch
from dkomatch.core.moments import noise_area
from dkomatch.core.quality import measure_quality
from dkomatch.core.stamps import identity, resize, stack
from dkomatch.solvers.convex import SAFE_NEGATIVE_WEIGHT
from tests.benchmarks.measure import real_data

#: Two files, the largest stamp, and the pixel scale in arcsec if it is not the files' own.
PAIRS = {
    'DECam g, two nights': ('decam_g_20181104_psfex', 'decam_g_20180908_psfex', 63, None),
    'TESS, two chips': ('tess_cam1_ccd1_r2048_c1069', 'tess_cam1_ccd3_r1025_c2092', 39, 7.05),
    'JWST F200W, two rolls': ('jwst_f200w_epoch1_webbpsf', 'jwst_f200w_epoch2_webbpsf', 61, None),
    'WISE W2, W3': ('wise_w2_unwise', 'wise_w3_unwise', 41, None),
    'WISE W2, W3, uncropped': ('wise_w2_unwise', 'wise_w3_unwise', 325, None),
    'HST F160W, JWST F444W': ('hst_wfc3ir_f160w_grizli', 'jwst_nircam_f444w_grizli', 101, None),
    'JWST F200W, F444W': ('jwst_nircam_f200w_grizli', 'jwst_nircam_f444w_grizli', 101, None),
    'IRAC 1, 4': ('irac_ch1_flight', 'irac_ch4_flight', 81, None),
    'HST F814W, IRAC 1': ('hst_f814w_ceers_grizli', 'irac_ch1_flight', 81, 0.30525),
}


def read_pair(folder, first, second, size, arcsec):
    psfs = [dkomatch.read_psf(folder / 'psfs' / f'{name}.fits') for name in (first, second)]
    stamps = resize(
        stack([psf.on_grid(arcsec and arcsec * u.arcsec) for psf in psfs]), (size, size)
    )
    return stamps / stamps.sum(axis=(1, 2), keepdims=True)


def tuned_photutils(psfs):
    """Return the least mismatch of either function, at any setting that rings no more than ours."""
    ordered = np.array(sorted(psfs, key=noise_area))
    kernels = [make_kernel(*ordered, regularization=r) for r in np.geomspace(1e-5, 0.5, 20)]
    for penalty in (None, 'laplacian', 'biharmonic'):
        for r in np.geomspace(1e-7, 1, 29):
            kernels.append(make_wiener_kernel(*ordered, regularization=r, penalty=penalty))
    scores = [measure_quality(ordered, stack([kernel, identity()])) for kernel in kernels]
    safe = [score.mismatch for score in scores if score.negative_weight <= SAFE_NEGATIVE_WEIGHT]
    return min(safe, default=np.nan)


def run():
    if not (folder := real_data()):
        return
    print('Mismatch, gap between the curves of growth, broadening and negative weight')
    methods = ['auto', 'dko', 'pypher', 'delta', 'cross']
    print(' ' * 23, *(f'{name:<25}' for name in methods), 'photutils, tuned')
    for title, pair in PAIRS.items():
        psfs = read_pair(folder, *pair)
        cells = [
            f'{row["mismatch"]:6.2%} {row["delta_ee"]:5.2%} {row["broadening"]:5.3f} '
            f'{row["negative_weight"]:4.2f}  '
            for row in dkomatch.compare(*psfs, methods=methods)
        ]
        print(f'{title:<23}', *cells, f'{tuned_photutils(psfs):6.2%}')

    print('The sharpest round PSF: mismatch, gap between the curves of growth, and broadening')
    for title, pair in PAIRS.items():
        matcher = dkomatch.AutoMatcher().fit(*read_pair(folder, *pair), target='round')
        quality = matcher.quality_
        metrics = f'{quality.mismatch:6.2%} {quality.delta_ee:5.2%} {quality.broadening:5.3f}'
        print(f'{title:<23}', metrics, matcher.round_psf_)
