"""Other people's files: pose logs, calibrations, bags and annotations."""
