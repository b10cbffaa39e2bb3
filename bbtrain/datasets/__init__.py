"""The dataset on disk, its importers, augmentation and loaders."""
