"""The lens, rigid motions, the cuboid, and virtual cameras."""
