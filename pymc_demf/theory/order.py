"""The orders of a field, and the smoothness that they imply."""

from typing import Any, NamedTuple

from pymc_demf.checks import finite_array


class Order(NamedTuple):
    """The exponents (α_t, α_s, α_e). A purely spatial field has α_t = α_s = 0."""

    alpha_t: int
    alpha_s: float
    alpha_e: float

    @property
    def alpha(self) -> float:
        """The order of the Matérn field that is seen at one time."""
        return self.alpha_e + self.alpha_s * (self.alpha_t - 0.5)

    def nu_s(self, dim: int) -> float:
        """The spatial smoothness in `dim` dimensions."""
        return self.alpha - dim / 2

    def power(self, k: int) -> float:
        """The power of K that goes with the temporal matrix J_{k/2}."""
        return self.alpha_s * (self.alpha_t - k / 2) + self.alpha_e

    def __str__(self) -> str:
        return f"({', '.join(f'{a:g}' for a in self)})" if self.alpha_t else f"{self.alpha_e:g}"


def space_time_order(order: Any, dim: int) -> Order:
    """Check the `order` of a DEMF."""
    values = finite_array(order, "order")
    if values.shape != (3,) or (values < 0).any():
        raise ValueError(
            "`order` must be three numbers (alpha_t, alpha_s, alpha_e), none negative, "
            f"such as (1, 2, 1), not {order!r}."
        )
    if values[0] not in (1, 2):
        raise ValueError(f"`order` must have alpha_t equal to 1 or 2, not {values[0]:g}.")
    return _with_variance(Order(int(values[0]), float(values[1]), float(values[2])), dim)


def spatial_order(order: Any, dim: int) -> Order:
    """Check the `order` of a Matérn field."""
    value = finite_array(order, "order")
    if value.ndim:
        raise ValueError(f"`order` of a Matern field is one number, such as 2, not {order!r}.")
    return _with_variance(Order(0, 0.0, float(value)), dim)


def _with_variance(order: Order, dim: int) -> Order:
    if order.nu_s(dim) <= 0:
        remedy = "Raise alpha_e or alpha_s" if order.alpha_t else "Raise the order"
        raise ValueError(
            f"`order` {order} has spatial smoothness nu_s = {order.nu_s(dim):g} in {dim} "
            f"dimension(s), so the field has no finite variance. {remedy} until nu_s > 0."
        )
    return order
