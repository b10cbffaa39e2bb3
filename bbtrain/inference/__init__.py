"""Run a detector or a filter in torch, on frames or on a table of detections."""
