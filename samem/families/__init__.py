"""All that a kind of response, or the event, knows: its values, density, moments and state."""
