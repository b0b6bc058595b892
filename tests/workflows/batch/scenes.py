"""Small jobs for batches."""

import csv

from astropy.io import fits

from tests.workflows.scenes import COVARIANCES, draw, psf_of, write

OUTPUTS = ('b_matched.fits', 'kernels.fits', 'report.png')


def write_inputs(folder, *names):
    """Write an image of each name, the broader b.fits, and their PSFs."""
    sharp, broad = COVARIANCES[0], 1.5 * COVARIANCES[0]
    for seed, name in enumerate(['b', *names]):
        image = draw(sharp if seed else broad, [(20, 22)], [1e5], shape=(48, 44), seed=seed)
        write(folder / f'{name}.fits', image.astype('float32'))
    write(folder / 'pa.fits', psf_of(sharp))
    write(folder / 'pb.fits', psf_of(broad))


def write_manifest(folder, *names, method='tikhonov', name='night.csv'):
    """Write a row for each name, which matches it with b.fits into a folder of that name."""
    rows = [f'{one}.fits,b.fits,pa.fits,pb.fits,{one},{method}' for one in names]
    path = folder / name
    path.write_text('\n'.join(['image1,image2,psf1,psf2,output_dir,method', *rows]), 'utf-8')
    return path


def read_summary(folder):
    with (folder / 'night_summary.csv').open(encoding='utf-8-sig', newline='') as file:
        return list(csv.DictReader(file))


def assert_whole(folder, name):
    files = sorted(path.name for path in (folder / name).iterdir())
    assert files == sorted(['.dkomatch-batch.json', f'{name}_matched.fits', *OUTPUTS])
    before, after = (
        fits.getdata(folder / f) for f in (f'{name}.fits', f'{name}/{name}_matched.fits')
    )
    assert abs(after.sum() / before.sum() - 1) < 1e-3
    assert abs(after.max() / fits.getdata(folder / 'b.fits').max() - 1) < 0.02
