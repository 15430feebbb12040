"""What the command shows: lines, tables, progress and plots."""
