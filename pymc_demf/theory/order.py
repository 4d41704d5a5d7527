"""The exponents that make up a field's order, and the smoothness that they imply."""

from math import isclose
from typing import NamedTuple

from numpy.typing import ArrayLike

from pymc_demf.checks import positive, whole
from pymc_demf.inputs.arrays import finite_array


class Order(NamedTuple):
    """The exponents (α_t, α_s, α_e) of a field's SPDE, accepted by any `order` of a `DEMF`.

    The SPDE is (−γ_t² ∂²/∂t² + L^α_s)^(α_t/2) u = dE, where L = γ_s² − Δ and the noise dE is white
    in time with the spatial precision γ_e² L^α_e.

    Parameters
    ----------
    alpha_t : float
        The order of the operator in time. A field needs it to be above 1/2.
    alpha_s : float
        The power of L inside the space-time operator. Zero gives a separable field.
    alpha_e : float
        The power of L in the noise's precision. Zero gives noise that is white in space.

    Examples
    --------
    >>> import pymc_demf as demf
    >>> order = demf.Order(1, 2, 1)
    >>> print(order, order.kind())
    (1, 2, 1) critical diffusion
    """

    alpha_t: float
    alpha_s: float
    alpha_e: float

    @classmethod
    def from_smoothness(cls, nu_t: float, nu_s: float, beta_s: float, dim: int = 2) -> "Order":
        """Return the order that has the given smoothness in time and space, and non-separability.

        Parameters
        ----------
        nu_t : float
            The smoothness ν_t in time at one location, which must be positive.
        nu_s : float
            The Matérn smoothness ν_s in space at one time, which must be positive.
        beta_s : float
            The non-separability β_s, from 0 (separable) to 1 (fully non-separable).
        dim : int, default 2
            The dimension of space, which is 2 on the plane and on the sphere.

        Returns
        -------
        Order
            The exponents (α_t, α_s, α_e).

        Examples
        --------
        >>> import pymc_demf as demf
        >>> print(demf.Order.from_smoothness(nu_t=0.5, nu_s=1, beta_s=0.5))
        (1, 2, 1)
        """
        nu_t, nu_s = positive(nu_t, "nu_t"), positive(nu_s, "nu_s")
        if positive(beta_s, "beta_s", or_zero=True) > 1:
            raise ValueError(f"`beta_s` must lie between 0 and 1, not {beta_s!r}.")
        alpha = nu_s + whole(dim, "dim") / 2
        exponents = (
            nu_t * max(1, beta_s * alpha / nu_s) + 0.5,
            min(alpha * beta_s, nu_s) / nu_t,
            alpha * (1 - beta_s),
        )
        # Integer orders have faster methods, which rounding error must not rule out.
        return cls(*(round(float(x), 12) for x in exponents))

    @property
    def alpha(self) -> float:
        """The SPDE exponent α of the spatial Matérn field at any one time.

        It is α_e + α_s(α_t − 1/2), from the exponents for the driving noise, space and time.
        """
        return self.alpha_e + self.alpha_s * (self.alpha_t - 0.5)

    @property
    def beta_s(self) -> float:
        """The non-separability of space and time, from 0 (separable) to 1 (fully non-separable).

        It is β_s = 1 − α_e / α, where α_e is the driving noise's exponent and α that of the spatial
        Matérn field at one time.
        """
        return 1 - self.alpha_e / self.alpha

    def nu_s(self, dim: int = 2) -> float:
        """Return the Matérn smoothness in space of the field at one time.

        Parameters
        ----------
        dim : int, default 2
            The dimension of space, which is 2 on the plane and on the sphere.

        Returns
        -------
        float
            The smoothness ν_s = α − d/2, where d is `dim`.

        Examples
        --------
        >>> import pymc_demf as demf
        >>> demf.Order(1, 2, 1).nu_s()
        1.0
        """
        return self.alpha - dim / 2

    def nu_t(self, dim: int = 2) -> float:
        """Return the smoothness in time of the field at one location.

        Parameters
        ----------
        dim : int, default 2
            The dimension of space, which is 2 on the plane and on the sphere.

        Returns
        -------
        float
            The smoothness ν_t = min(α_t − 1/2, ν_s / α_s), or α_t − 1/2 if α_s is zero.

        Examples
        --------
        >>> import pymc_demf as demf
        >>> demf.Order(1, 2, 1).nu_t()
        0.5
        """
        if not self.alpha_s:
            return self.alpha_t - 0.5
        return min(self.alpha_t - 0.5, self.nu_s(dim) / self.alpha_s)

    def kind(self, dim: int = 2) -> str:
        """Return the name of the model's type, as in Table 1 of Lindgren et al. (2024).

        Parameters
        ----------
        dim : int, default 2
            The dimension of space, which is 2 on the plane and on the sphere.

        Returns
        -------
        str
            A name such as "separable", "critical diffusion" or "iterated diffusion".

        Examples
        --------
        >>> import pymc_demf as demf
        >>> demf.Order(2, 2, 0).kind()
        'iterated diffusion'
        """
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
    """Validate a space-time SPDE's exponents (α_t, α_s, α_e), and return them as a named tuple.

    Raises ValueError unless `order` is three non-negative numbers that give a finite variance in
    `dim` spatial dimensions.
    """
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
    return _require_finite_variance(Order(*values.tolist()), dim)


def spatial_order(order: ArrayLike, dim: int) -> Order:
    """Validate a spatial Matérn SPDE's exponent α, and return the space-time exponents (0, 0, α).

    Raises ValueError unless `order` is one number that gives a finite variance in `dim` dimensions.
    """
    value = finite_array(order, "order")
    if value.ndim:
        raise ValueError(f"`order` of a Matern field is one number, such as 2, not {order!r}.")
    return _require_finite_variance(Order(0.0, 0.0, float(value)), dim)


def _require_finite_variance(order: Order, dim: int) -> Order:
    """Return `order` unchanged, or raise ValueError if the field's variance would be infinite."""
    if order.nu_s(dim) <= 0:
        remedy = "Raise alpha_e or alpha_s" if order.alpha_t else "Raise the order"
        raise ValueError(
            f"`order` {order} has spatial smoothness nu_s = {order.nu_s(dim):g} in {dim} "
            f"dimension(s), so the field has no finite variance. {remedy} until nu_s > 0."
        )
    return order
