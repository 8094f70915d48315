"""The engine behind `Flow`: a gas in a box, whose particles carry the potential ψ = g."""
