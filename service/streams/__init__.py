"""Live detectors: ordering, recovery and the fan-out of events. Knows no HTTP."""
