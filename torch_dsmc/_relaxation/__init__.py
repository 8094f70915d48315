"""The engine behind `dsmc`: a uniform gas of atoms, whose particles carry γ = ∇g."""
