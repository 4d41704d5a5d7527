"""A field of fractional order as a sum of independent fields that have sparse precisions.

If λ^(−α) ≈ λ^(−n) (k + Σ r / (λ + p)), then each summand is the covariance of one such component.
"""

from dataclasses import replace

import numpy as np

from pymc_demf.gmrf.prior.field import Field
from pymc_demf.gmrf.prior.rough.coefficients import partial_fractions, slopes, split_power
from pymc_demf.gmrf.prior.rough.operator import interval, operator_of
from pymc_demf.gmrf.prior.scales import Adjoint, Scales


def _highest_whole(field: Field) -> int:
    """Return the greatest whole part n that a rational `field`'s order can need."""
    return int(np.ceil(field.order.alpha_e)) - 1


def components_of(field: Field) -> list[Field]:
    """Return the fields whose sum is a rational `field`, or else that field alone.

    The first has the constant k, and each other a pole.
    """
    if not field.poles:
        return [field]
    varying, whole = tuple(x for x in field.varying if x != "alpha_e"), _highest_whole(field)
    plain = replace(field, varying=varying, sum_to_zero=False, poles=0, is_component=True)
    orders = [
        field.order._replace(alpha_e=float(whole + extra)) for extra in [0] + [1] * field.poles
    ]
    return [replace(plain, order=x) for x in orders]


class Components:
    """The SPDE's coefficients for each component of a rational `field`, given its own `scales`."""

    def __init__(self, field: Field, scales: Scales) -> None:
        self._field, self._own, self._operator = field, scales, operator_of(field)
        whole, self._fraction = split_power(float(scales.alpha_e), _highest_whole(field))
        self._log_top, self._slope = interval(float(self._operator.top(scales)))
        values = np.exp(partial_fractions(self._log_top, self._fraction, field.poles))
        self._weights, poles = values[: 1 + field.poles], [None, *values[1 + field.poles :]]
        self.scales = [
            scales._replace(noise=scales.noise * weight, alpha_e=float(whole), pole=pole)
            for weight, pole in zip(self._weights, poles, strict=True)
        ]

    def adjoint(self, by_component: list[list[Adjoint]]) -> list[Adjoint]:
        """Return a scalar's gradients in the field's scales, given those in each component's."""
        count = self._field.poles
        logs_bar, adjoints = np.zeros(1 + 2 * count), []
        for k, (scales, own) in enumerate(zip(self.scales, by_component, strict=True)):
            for adjoint in own:
                logs_bar[k] += adjoint.get("noise", 0) * scales.noise
                logs_bar[count + k] += adjoint.get("pole", 0) * (scales.pole or 0)
                shared = {x: bar for x, bar in adjoint.items() if x not in ("pole", "alpha_e")}
                adjoints.append(shared | {"noise": adjoint.get("noise", 0) * self._weights[k]})
        by_top, by_order = (
            slopes(partial_fractions, self._log_top, self._fraction, count) @ logs_bar
        )
        through_top = self._operator.top_adjoint(self._own, by_top * self._slope)
        return [*adjoints, through_top, {"alpha_e": by_order}]
