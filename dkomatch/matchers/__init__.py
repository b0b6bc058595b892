"""The matching methods. Private: import them from `dkomatch`."""
