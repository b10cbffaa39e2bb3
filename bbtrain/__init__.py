"""Train 3D bounding-box detectors through the filter that turns their boxes into metric tracks."""
