import importlib.util
import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile('seeded', derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile('seeded')


def pytest_runtest_setup(item):
    if item.get_closest_marker('needs_torch') and importlib.util.find_spec('torch') is None:
        pytest.skip('torch is not installed')


@pytest.fixture(scope='session')
def real_data():
    """The folder of real PSFs and images, which are not ours to distribute."""
    folder = os.environ.get('DKOMATCH_TEST_DATA')
    if not folder:
        pytest.skip('DKOMATCH_TEST_DATA does not name a folder of real PSFs and images')
    return Path(folder)
