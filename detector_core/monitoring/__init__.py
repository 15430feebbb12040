"""A stream from warm-up to monitoring: its episodes, and how an alarm is described."""
