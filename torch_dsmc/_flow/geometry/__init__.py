"""Where the gas is: the cells that hold it, and the surfaces that bound it."""
