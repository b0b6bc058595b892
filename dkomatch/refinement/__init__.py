"""PSFs fitted to the images' pixels. Private."""
