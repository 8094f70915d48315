"""The backward pass: the loop back through time, and the choice of the score weight W."""
