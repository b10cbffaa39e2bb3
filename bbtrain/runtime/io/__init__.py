"""Frames, plain calibrations and poses, bbtrain's own tables, and safe outputs."""
