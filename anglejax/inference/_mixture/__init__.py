"""Mixtures: the pass over the rows, seeding, and the algorithms that alternate with that pass."""
