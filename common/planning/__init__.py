"""From a scenario to a blueprint."""
