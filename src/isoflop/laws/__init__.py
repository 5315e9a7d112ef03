"""The statistics: numbers in, frozen results out."""
