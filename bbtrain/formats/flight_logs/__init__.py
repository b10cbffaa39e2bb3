"""Outdoor logs of autopilots, cameras and satellite receivers, in east, north and up."""
