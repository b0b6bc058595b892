"""Reading and writing FITS images in strips."""
