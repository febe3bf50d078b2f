"""Games given only as a simulator: their mean fields are particles."""
