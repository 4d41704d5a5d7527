"""The orders of a field, and the smoothness that they imply."""

from math import isclose
from typing import NamedTuple

from numpy.typing import ArrayLike

from pymc_demf.checks import finite_array, positive, whole


class Order(NamedTuple):
    """The exponents (α_t, α_s, α_e). It serves wherever an `order` is asked for.

    `dim` is the dimension of space: 2 on the plane and the sphere.

    Examples
    --------
    >>> order = Order.from_smoothness(nu_t=0.5, nu_s=1, beta_s=0.5)
    >>> print(order, order.kind())
    (1, 2, 1) critical diffusion
    """

    alpha_t: float
    alpha_s: float
    alpha_e: float

    @classmethod
    def from_smoothness(cls, nu_t: float, nu_s: float, beta_s: float, dim: int = 2) -> "Order":
        """The order with smoothness ν_t in time and ν_s in space, and non-separability β_s."""
        nu_t, nu_s = positive(nu_t, "nu_t"), positive(nu_s, "nu_s")
        if positive(beta_s, "beta_s", or_zero=True) > 1:
            raise ValueError(f"`beta_s` must lie between 0 and 1, not {beta_s!r}.")
        alpha = nu_s + whole(dim, "dim") / 2
        exponents = (
            nu_t * max(1, beta_s * alpha / nu_s) + 0.5,
            min(alpha * beta_s, nu_s) / nu_t,
            alpha * (1 - beta_s),
        )
        # Whole orders have faster routes, which rounding must not close.
        return cls(*(round(float(x), 12) for x in exponents))

    @property
    def alpha(self) -> float:
        """The order of the Matérn field that is seen at one time."""
        return self.alpha_e + self.alpha_s * (self.alpha_t - 0.5)

    @property
    def beta_s(self) -> float:
        """Non-separability, from 0 for a separable field to 1."""
        return 1 - self.alpha_e / self.alpha

    def nu_s(self, dim: int = 2) -> float:
        """The smoothness in space."""
        return self.alpha - dim / 2

    def nu_t(self, dim: int = 2) -> float:
        """The smoothness in time, at one place."""
        if not self.alpha_s:
            return self.alpha_t - 0.5
        return min(self.alpha_t - 0.5, self.nu_s(dim) / self.alpha_s)

    def kind(self, dim: int = 2) -> str:
        """The type, as the paper's Table 1 names it."""
        if not self.alpha_s:
            return "separable"
        side = "sub-critical" if self.alpha_e > dim / 2 else "super-critical"
        side = "critical" if isclose(self.alpha_e, dim / 2) else side
        if (self.alpha_t, self.alpha_s) == (1, 2):
            return f"{side} diffusion"
        if self.alpha_e:
            return side
        if self.alpha_s == 2:
            return "fractional diffusion" if self.alpha_t % 1 else "iterated diffusion"
        return "fully non-separable"

    def __str__(self) -> str:
        return f"({', '.join(f'{a:g}' for a in self)})" if self.alpha_t else f"{self.alpha_e:g}"


def space_time_order(order: ArrayLike, dim: int) -> Order:
    """Check the `order` of a DEMF."""
    values = finite_array(order, "order")
    if values.shape != (3,) or (values < 0).any():
        raise ValueError(
            "`order` must be three numbers (alpha_t, alpha_s, alpha_e), none negative, "
            f"such as (1, 2, 1), not {order!r}."
        )
    if values[0] <= 0.5:
        raise ValueError(
            f"`order` must have alpha_t above 1/2, or the field has no finite variance, not "
            f"{values[0]:g}."
        )
    return _with_variance(Order(*values.tolist()), dim)


def spatial_order(order: ArrayLike, dim: int) -> Order:
    """Check the `order` of a Matérn field, which has α_t = α_s = 0."""
    value = finite_array(order, "order")
    if value.ndim:
        raise ValueError(f"`order` of a Matern field is one number, such as 2, not {order!r}.")
    return _with_variance(Order(0.0, 0.0, float(value)), dim)


def _with_variance(order: Order, dim: int) -> Order:
    if order.nu_s(dim) <= 0:
        remedy = "Raise alpha_e or alpha_s" if order.alpha_t else "Raise the order"
        raise ValueError(
            f"`order` {order} has spatial smoothness nu_s = {order.nu_s(dim):g} in {dim} "
            f"dimension(s), so the field has no finite variance. {remedy} until nu_s > 0."
        )
    return order
