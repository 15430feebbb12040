"""One page on a period of a fleet, for people who do not use the dashboard."""
