"""Initial conditions: modules whose output is a tensor of particles."""
