"""A time to event, whose hazard depends on the labels."""
