"""The statistics: arrays in, arrays out. Nothing here knows an input file or an option."""
