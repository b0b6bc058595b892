import sys
from dataclasses import asdict
from types import SimpleNamespace

import numpy as np
import pytest
from astropy.table import Table

from dkomatch import BasePSFMatcher, DeltaBasisMatcher, PSFWarning, TikhonovMatcher, compare
from dkomatch.datasets import make_toy_psfs
from dkomatch.matchers import registry

PSFS = make_toy_psfs(1)


@pytest.mark.needs_torch
def test_every_named_method_is_the_default(monkeypatch):
    monkeypatch.setattr(registry, '_CLASSES', dict(registry._CLASSES))

    class SwapMatcher(BasePSFMatcher, name='swap'):
        def _solve_kernels(self, problem):
            return problem.psfs[::-1]

    table = compare(*PSFS)
    expected = {
        'auto',
        'convex',
        'dko',
        'photutils',
        'pypher',
        'tikhonov',
        'delta',
        'cross',
        'swap',
    }
    assert set(table['method']) >= expected
    assert all(row['error'] == '' for row in table if row['method'] in expected)


def test_names_classes_and_instances_give_the_figures_of_their_own_fits():
    mine = TikhonovMatcher(regularization=1e-5)
    table, matchers = compare(
        *PSFS, methods=['tikhonov', DeltaBasisMatcher, mine], return_matchers=True
    )
    assert (
        list(table['method'])
        == list(matchers)
        == ['tikhonov', 'delta', 'tikhonov(regularization=1e-05)']
    )
    assert not hasattr(mine, 'kernels_')
    for row, own in zip(table, [TikhonovMatcher(), DeltaBasisMatcher(), mine], strict=True):
        figures = asdict(own.fit(*PSFS).quality_)
        assert {name: row[name] for name in figures} == figures
        assert matchers[row['method']].quality_ == own.quality_


def test_a_miss_is_a_column_and_no_warning():
    assert list(compare(*PSFS, methods='photutils')['converged']) == [False]


def test_a_failure_gets_a_row_and_the_table_can_be_saved(tmp_path):
    class Broken(BasePSFMatcher):
        def _solve_kernels(self, problem):
            raise RuntimeError('out of\n"luck"')

    table, matchers = compare(*PSFS, methods=[Broken, 'delta'], return_matchers=True)
    assert list(matchers) == ['delta']
    table.write(tmp_path / 'table.ecsv')
    back = Table.read(tmp_path / 'table.ecsv')
    assert back['error'][0] == 'RuntimeError: out of "luck"'
    np.testing.assert_array_equal(back['rms'], [np.nan, matchers['delta'].quality_.rms])
    assert back['time'].unit == 's'


def test_time_leaves_out_imports(monkeypatch):
    clock = SimpleNamespace(now=0)
    fake_time = SimpleNamespace(perf_counter=lambda: clock.now)
    monkeypatch.setattr(sys.modules[compare.__module__], 'time', fake_time)

    class Importer(BasePSFMatcher):
        def _solve_kernels(self, problem):
            clock.now += 1 if 'a_slow_library' in sys.modules else 100
            monkeypatch.setitem(sys.modules, 'a_slow_library', sys)
            return problem.psfs[::-1]

    assert compare(*PSFS, methods=[Importer])['time'][0] == 1


def test_a_bad_psf_is_reported_once_and_not_by_each_method():
    with pytest.raises(ValueError, match='psf2'):
        compare(PSFS[0], np.zeros((5, 5)))
    with pytest.warns(PSFWarning, match='pedestal') as caught:
        compare(PSFS[0], PSFS[1] + 0.01, methods=['delta', 'cross'])
    assert len(caught) == 1


@pytest.mark.parametrize(
    ('methods', 'error', 'message'),
    [
        (['wiener'], ValueError, "no method called 'wiener'"),
        ([], ValueError, 'methods is empty'),
        (['delta', DeltaBasisMatcher()], ValueError, 'delta twice'),
        ([np.mean], TypeError, 'names, classes or instances'),
    ],
)
def test_bad_methods(methods, error, message):
    with pytest.raises(error, match=message):
        compare(*PSFS, methods=methods)
