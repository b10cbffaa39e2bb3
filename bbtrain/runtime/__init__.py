"""The tracker that a bundle ships."""
