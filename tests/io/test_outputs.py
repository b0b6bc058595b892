import pytest

from dkomatch.core.config import check_limit, conf, thread_count
from dkomatch.core.errors import import_extra
from dkomatch.io.outputs import atomic_output, check_outputs


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / 'result.fits'
    path.write_text('old')

    def fail_half_way():
        with atomic_output(path) as temporary:
            temporary.write_text('ne')
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fail_half_way()
    assert [file.read_text() for file in tmp_path.iterdir()] == ['old']


def test_an_input_is_never_replaced_even_through_a_link(tmp_path):
    (tmp_path / 'input').write_text('data')
    (tmp_path / 'link').symlink_to(tmp_path / 'input')
    with pytest.raises(FileExistsError, match='also an input'):
        check_outputs([tmp_path / 'link'], [tmp_path / 'input'], overwrite=True)


def test_an_output_that_cannot_be_made_is_refused(tmp_path):
    (tmp_path / 'file').touch()
    with pytest.raises(IsADirectoryError, match='is a folder'):
        check_outputs([tmp_path], overwrite=True)
    with pytest.raises(NotADirectoryError, match='not a folder'):
        check_outputs([tmp_path / 'file' / 'out.fits'], overwrite=True)


def test_a_limit_is_named_and_can_be_raised():
    with pytest.raises(
        ValueError, match=r'psf1 has 2051 px .* 2049.* dkomatch\.conf\.max_stamp_size'
    ):
        check_limit('max_stamp_size', 2051, 'psf1')
    with conf.set_temp('max_stamp_size', 3000):
        assert check_limit('max_stamp_size', 2051, 'psf1') is None


def test_the_thread_count_can_be_set():
    with conf.set_temp('n_threads', 7):
        assert thread_count() == 7


def test_a_missing_extra_is_named():
    with pytest.raises(ImportError, match=r"--align needs no_such_module.*'align' extra"):
        import_extra('no_such_module', 'align', '--align')
