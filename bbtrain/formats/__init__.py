"""Read and write other people's files and our own tables."""
