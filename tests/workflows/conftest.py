import pytest

from tests.workflows.scenes import fit_crossed, make_pair, write


@pytest.fixture(scope='module')
def matcher():
    return fit_crossed()


@pytest.fixture
def pair(tmp_path):
    return [
        write(tmp_path / name, image)
        for name, image in zip(('a.fits', 'b.fits'), make_pair(), strict=True)
    ]


@pytest.fixture
def blank_report(monkeypatch):
    """Skip the drawing, which takes longer than all the rest of a small job."""
    monkeypatch.setattr('dkomatch.workflows.match._draw_report', lambda match, path: path.touch())
