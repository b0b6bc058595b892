"""What every other layer shares. Private."""
