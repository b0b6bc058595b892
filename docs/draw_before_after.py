"""Save the first figure of the continuum tutorial as the picture of the README and front page."""

import runpy
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

DOCS = Path(__file__).parent
PICTURE = DOCS / '_static' / 'before_after.png'

if __name__ == '__main__':
    plt.switch_backend('agg')
    runpy.run_path(str(DOCS / 'examples' / 'plot_03_continuum_subtraction.py'))
    plt.figure(1).savefig(PICTURE, dpi=100)
    # A palette makes the file several times smaller.
    picture = Image.open(PICTURE).convert('RGB').quantize(256, Image.Quantize.FASTOCTREE)
    picture.save(PICTURE, optimize=True)
