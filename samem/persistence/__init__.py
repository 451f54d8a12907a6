"""The saved format. No other package knows of old formats."""
