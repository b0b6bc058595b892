"""Background, detection, shapes and cross-matching. Private."""
