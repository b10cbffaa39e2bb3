"""Every verb's keys as dataclasses: their types, defaults, limits and help."""
