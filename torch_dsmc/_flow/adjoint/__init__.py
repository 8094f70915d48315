"""The backward pass: the fit of g, the sweep of ψ through a record, and the scores."""
