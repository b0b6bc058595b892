"""Closed forms and small files, made without the package's own code."""

import numpy as np
from astropy.io import fits


def gaussian(shape, sigma_x, sigma_y=None, center=None):
    ny, nx = (shape, shape) if np.isscalar(shape) else shape
    x0, y0 = ((nx - 1) / 2, (ny - 1) / 2) if center is None else center
    y, x = np.indices((ny, nx))
    image = np.exp(-0.5 * (((x - x0) / sigma_x) ** 2 + ((y - y0) / (sigma_y or sigma_x)) ** 2))
    return image / image.sum()


def moffat(size, fwhm, beta):
    y, x = np.indices((size, size)) - size // 2
    image = (1 + 4 * (2 ** (1 / beta) - 1) * (x**2 + y**2) / fwhm**2) ** -beta
    return image / image.sum()


def lopsided(size=41, scale=1):
    """A core with a tail towards (+3, +1), whose centroid is at (0.6, 0.2) times ``scale``."""
    middle = (size - 1) / 2
    tail = gaussian(size, 2 * scale, center=(middle + 3 * scale, middle + scale))
    return 0.8 * gaussian(size, 1.5 * scale) + 0.2 * tail


def offsets(image):
    y, x = np.indices(image.shape)
    return np.array([x - (image.shape[1] - 1) / 2, y - (image.shape[0] - 1) / 2]).reshape(2, -1)


def centroid(image):
    return offsets(image) @ image.ravel() / image.sum()


def covariance(image):
    centered = offsets(image) - centroid(image)[:, None]
    return (centered * image.ravel()) @ centered.T / image.sum()


def width(image):
    return np.linalg.det(covariance(image)) ** 0.25


def crop(image, size):
    y, x = (n // 2 - size // 2 for n in image.shape)
    return image[y : y + size, x : x + size] / image[y : y + size, x : x + size].sum()


def sky_cards(arcsec, degrees=0, parity=-1):
    """A WCS whose north lies ``degrees`` from +y, towards -x if the parity is the usual one."""
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    cd = np.diag([parity, 1]) @ np.array([[cos, sin], [-sin, cos]]) * arcsec / 3600
    cards = {f'CD{i + 1}_{j + 1}': cd[i, j] for i in (0, 1) for j in (0, 1)}
    return cards | {'CTYPE1': 'RA---TAN', 'CTYPE2': 'DEC--TAN', 'CRVAL1': 150.0, 'CRVAL2': 60.0}


def write(path, data, **cards):
    fits.PrimaryHDU(data, fits.Header(cards)).writeto(path, overwrite=True)
    return path


def psfex_hdu(cubes, as_columns=False, **changes):
    cubes = np.asarray(cubes, dtype='f4')
    keys = {'POLNAXIS': 2, 'POLNGRP': 1, 'POLDEG1': 2, 'PSF_SAMP': 1.0}
    for number, (name, zero) in enumerate([('X_IMAGE', 500.5), ('Y_IMAGE', 1000.5)], 1):
        keys |= {f'POLNAME{number}': name, f'POLGRP{number}': 1}
        keys |= {f'POLZERO{number}': zero, f'POLSCAL{number}': 2 * zero - 21}
    keys |= changes
    dim = str(cubes.shape[:0:-1]).replace(' ', '')
    columns = [fits.Column('PSF_MASK', f'{cubes[0].size}E', dim=dim, array=cubes)]
    if not as_columns:
        return fits.BinTableHDU.from_columns(columns, fits.Header(keys), name='PSF_DATA')
    for key, value in keys.items():
        form = {str: '12A', int: 'K', float: 'D'}[type(value)]
        columns.append(fits.Column(key.lower(), form, array=[value] * len(cubes)))
    return fits.BinTableHDU.from_columns(columns)
