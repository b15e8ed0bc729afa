"""The default algorithm: a swarm of descents, then wider searches, until the evidence is enough."""
