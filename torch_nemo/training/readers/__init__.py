"""Read the files that users bring: arrays, images, tables and the well-known data sets."""
