"""The chance that k items, drawing places independently from their rows of the field P, all draw different ones.

For uniform draws it is t! / ((t - k)! t^k). Items that like the same places collide more often, so each of the
k (k - 1) / 2 pairs adds the factor 1 - (the pairs' mean excess overlap), which is exact for two items. When a row ranks
every item, the normaliser's own correction gives the answer, and the log of the factors is stretched to meet it.
"""

import math

import numpy as np

from anglejax._runtime import Array, dot, log_gamma, times
from anglejax.core._field import Field, polynomials

# Keeps `Collisions.crowding` at 1 where all rankings are nearly equally likely and both its terms vanish.
_CROWDING_FLOOR = 0.01


class Overlaps:
    """What the collisions of all rows share. The derivatives are found only `with_gradients`.

    Attributes:
        surplus: P less the uniform chances.
        basis, coordinates: The orthonormal polynomials that the field's nodes resolve, and `surplus` in them. What
            they leave out enters an overlap only as its square.
        crowding: The normaliser's correction, over the first-order value that the factors would give it.
        couplings: The derivative of each item's row of P in its own coefficients, (..., terms, items, places).
        own_in_coefficients, own_in_potentials: The derivatives of half of each item's overlap with itself.
        in_crowding: The derivative of `crowding` in the coefficients.
    """

    def __init__(self, field: Field, with_gradients: bool) -> None:
        self.field, chances = field, field.chances
        self.surplus = chances - 1 / field.n_items
        self.basis = np.ascontiguousarray(polynomials(field.n_items)[:, 1 : field.n_nodes], chances.dtype)
        self.coordinates = self.surplus @ self.basis
        first_order = dot(self.surplus, self.surplus).sum(-1, keepdims=True) / 2 + _CROWDING_FLOOR
        self.crowding = (field.solved.correction() + _CROWDING_FLOOR) / first_order
        if not with_gradients:
            return
        self.couplings = chances[..., None, :, :] * (field.features[:, None, :] - field.means[..., None])
        self.own_in_coefficients = dot(self.couplings, self.surplus[..., None, :, :])
        self.own_in_potentials = chances * (self.surplus - dot(chances, self.surplus)[..., None])
        in_first_order = self.own_in_coefficients[..., None, :, :]
        in_first_order = in_first_order + field.through_potentials(self.own_in_potentials.sum(-2, keepdims=True))
        in_correction = field.solved.gradient() - field.solved.leading_gradient()
        self.in_crowding = in_correction - self.crowding[..., None, None] * in_first_order
        self.in_crowding = self.in_crowding / first_order[..., None, None]


class Collisions:
    """For rows whose items `members`, of shape (..., rows, t), marks with 1.

    Attributes:
        coordinates: Those of how many more of a row's items draw each place, on average, than under uniform draws.
    """

    def __init__(self, overlaps: Overlaps, members: Array) -> None:
        self.overlaps, self.members, xp, n_items = overlaps, members, overlaps.field.xp, overlaps.field.n_items
        self.count = count = members @ xp.ones(n_items, members.dtype)
        self.coordinates, with_itself = members @ overlaps.coordinates, dot(overlaps.coordinates, overlaps.coordinates)
        overlap = (dot(self.coordinates, self.coordinates) - times(members, with_itself)) / 2
        n_pairs = xp.maximum(count * (count - 1) / 2, 1)
        room = n_pairs * (1 - 1 / n_items)
        self.fullness = (count * (count - 1) - 2).clip(0) / (n_items * (n_items - 1))
        self.stretch = 1 + (overlaps.crowding - 1) * self.fullness
        self.log_factors = n_pairs * xp.log1p(-overlap / room)
        self.in_overlap = -self.stretch * n_pairs / (room - overlap)

    def log_chance_of_none(self) -> Array:
        n_items = self.overlaps.field.n_items
        uniform = math.lgamma(n_items + 1) - log_gamma(n_items - self.count + 1) - self.count * math.log(n_items)
        return uniform + self.log_factors * self.stretch

    def derivatives(self) -> tuple[Array, Array]:
        """Those of each row's log-chance in the coefficients, (..., rows, terms, t), and in the t potentials."""
        overlaps, members, chances = self.overlaps, self.members, self.overlaps.field.chances
        surplus = members @ overlaps.surplus
        in_coefficients = (surplus[..., None, :, :] @ overlaps.couplings.mT).swapaxes(-2, -3)
        in_coefficients = members[..., None, :] * (in_coefficients - overlaps.own_in_coefficients[..., None, :, :])
        in_potentials = surplus * (surplus + (self.count / chances.shape[-1])[..., None])
        in_potentials -= (members * (surplus @ chances.mT)) @ chances + members @ overlaps.own_in_potentials
        slope = self.in_overlap[..., None]
        through_stretch = (self.log_factors * self.fullness)[..., None, None] * overlaps.in_crowding
        return slope[..., None] * in_coefficients + through_stretch, slope * in_potentials

    def summed_derivatives(self, weights: Array) -> tuple[Array, Array]:
        """The weighted sums of `derivatives`, as one row. They pass through P, and so need one product and not four."""
        overlaps, chances = self.overlaps, self.overlaps.field.chances
        slopes = (weights * self.in_overlap)[..., None]
        in_chances = self.members.mT @ (slopes * self.coordinates) - (self.members.mT @ slopes) * overlaps.coordinates
        in_chances = in_chances @ overlaps.basis.T
        in_coefficients = dot(overlaps.couplings, in_chances[..., None, :, :])[..., None, :, :]
        in_potentials = (chances * (in_chances - dot(chances, in_chances)[..., None])).sum(-2, keepdims=True)
        through_stretch = dot(weights, self.log_factors * self.fullness)[..., None, None, None] * overlaps.in_crowding
        return in_coefficients + through_stretch, in_potentials
