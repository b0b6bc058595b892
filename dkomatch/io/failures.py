"""Errors of the operating system, in words that name the cause, the file and a remedy."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager

_REMEDIES = {
    errno.ENOSPC: 'The disk is full: free some space.',
    errno.EDQUOT: 'Free some space, or ask for a larger quota.',
    errno.EFBIG: 'Raise the limit on the size of a file (ulimit -f), or use another file system.',
    errno.EMFILE: 'Raise the limit (ulimit -n), or give fewer files at a time.',
    errno.ENFILE: 'Try again when the system is less busy.',
    errno.ENOMEM: 'Free some memory, or raise the limit on it (ulimit -v).',
    errno.ENAMETOOLONG: 'Use a shorter name.',
    errno.EACCES: 'Check the permissions.',
}


def system_error(error: BaseException | None) -> OSError | None:
    """Return the failure of the system that lies behind an error, if there is one."""
    while error is not None:
        # A damaged header can ask for an invalid seek, and libraries probe for files.
        if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL, errno.ENOENT):
            return error
        # astropy raises a new error with the words of the first, but without its number.
        is_repeated = isinstance(error.__context__, OSError) and str(error.__context__) in str(
            error
        )
        error = error.__cause__ or (error.__context__ if is_repeated else None)
    return None


def explained(error: OSError, action: str, advice: str = '') -> OSError:
    """Return an error of the same kind that names the ``action``, such as 'read a.fits'."""
    cause = system_error(error) or error
    reason = f'{cause.strerror or " ".join(str(cause).split()).rstrip(".")}.'
    remedy = _REMEDIES.get(cause.errno or 0, '') if cause.strerror else ''
    kind = type(OSError(cause.errno, ''))
    result = kind(' '.join(filter(None, [f'Cannot {action}:', reason, remedy, advice])))
    result.errno = cause.errno
    return result


@contextmanager
def explaining(action: str, advice: str = '') -> Iterator[None]:
    """Raise an `OSError` of the block as `explained`."""
    try:
        yield
    except OSError as error:
        raise explained(error, action, advice) from error
