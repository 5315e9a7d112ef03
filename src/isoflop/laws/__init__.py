"""The statistics: data in, frozen results out; no files and no printing."""
