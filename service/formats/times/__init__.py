"""Written dates, time columns and the sample rate that they imply."""
