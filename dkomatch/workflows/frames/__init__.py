"""Images that are read piece by piece, and what is measured on them."""
