"""What may happen to a particle, and with what probability. Both backends run these rules."""
