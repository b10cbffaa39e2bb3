"""Turn scenes into recordings."""
