"""Turn motion-capture recordings into datasets."""
