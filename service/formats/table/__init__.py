"""CSV, TSV and space-aligned tables."""
