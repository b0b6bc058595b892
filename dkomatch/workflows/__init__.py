"""Whole jobs, in memory or on files. Private: import them from `dkomatch`."""
