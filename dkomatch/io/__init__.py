"""Files, HDUs and astropy types as images, and back. Private."""
