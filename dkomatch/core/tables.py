"""Tables of results."""

from typing import TYPE_CHECKING, Any

from dkomatch.core.errors import locking_filters

if TYPE_CHECKING:
    from astropy.table import Table


@locking_filters()
def readable_table(data: Any, **options: Any) -> 'Table':
    """Make a table that prints five digits of its numbers, and keeps them all."""
    from astropy.table import Table

    table = Table(data, **options)
    for column in table.itercols():
        if column.dtype.kind == 'f':
            column.format = '.5g'
    return table
