"""Many matches at once, on dask.distributed."""
