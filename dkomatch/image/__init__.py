"""The one type of image that every layer works on. Private."""
