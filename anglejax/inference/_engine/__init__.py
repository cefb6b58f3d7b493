"""The engine that every model shares.

A judge with covariates x belongs to component k with weight w_k(x), and ranks by that component's coefficients c_k(x):

    P(the judge's rows) = sum over k of w_k(x) prod over rows P(row | c_k(x)).

One population has one component and one pattern of covariates. A regression has many patterns, and a mixture many
components. Polarisation is a second term of the coefficients.

`_data`, `_model` and `_terms` run on NumPy or JAX arrays alike, and so does the step of `_maximize`. `_grouping`
builds the data and `_judges` gives each judge's gradient, both in NumPy. `_devices` needs JAX.
"""
