"""Getting a PSF onto the pixels of an image. Private."""
