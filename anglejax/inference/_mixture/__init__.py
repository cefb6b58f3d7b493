"""Mixtures, P(R) = sum over g of w_g P(R | eta_g) (Xu, Alvo and Yu 2018, section 4.2).

`_model` describes them to the engine, `_variational` is the paper's algorithm, `_seeding` gives the starts, and
`_uncertainty` the intervals.
"""
