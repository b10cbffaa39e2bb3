"""From recordings to an audited dataset, and the calibration that they need."""
