"""Local descents, which take many starting points down side by side, each in a lane."""
