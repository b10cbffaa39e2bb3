"""From the words of a command line to a verb's config, or to a sweep of them."""
