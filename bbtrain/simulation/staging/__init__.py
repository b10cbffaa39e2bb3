"""Ways to place a camera and vehicles for one recording."""
