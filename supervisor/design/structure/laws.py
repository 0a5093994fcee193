"""Set-point laws (Kookos 2005): a constant plus a polynomial in each measured disturbance, with no cross terms.

set-point = a_0 + sum over powers q and disturbances i of a_qi * d_i^q,   d_i = (value_i - nominal_i) / deviation_i
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from supervisor.model.compiled import Array
from supervisor.settings.tables.policy import Scale


@dataclass(frozen=True)
class Form:
    """The terms of a law: 1, then each disturbance's d, then each one's d^2, and so on up to `order`.

    A law of lower order is thus the start of the list.
    """

    scales: dict[str, Scale]
    order: int

    @property
    def size(self) -> int:
        return 1 + self.order * len(self.scales)

    def names(self, symbol: str = "{}") -> list[str]:
        powers = ["", *(f"^{power}" for power in range(2, self.order + 1))][: self.order]
        return ["1", *(symbol.format(name) + power for power in powers for name in self.scales)]

    def scaled(self, names: Sequence[str], values: Array) -> Array:
        """Our disturbances' d, from rows of the values of `names`."""
        nominal = np.array([scale.nominal for scale in self.scales.values()])
        deviation = np.array([scale.deviation for scale in self.scales.values()])
        return np.asarray((values[:, [names.index(name) for name in self.scales]] - nominal) / deviation)

    def terms(self, d: Array) -> Array:
        return np.hstack([np.ones((len(d), 1)), *(d**power for power in range(1, self.order + 1))])


@dataclass(frozen=True)
class Laws:
    """The set-point law of each controlled variable, all of one `Form`."""

    form: Form
    controlled: tuple[str, ...]
    coefficients: Array  # a row for each controlled variable, in its own unit

    @classmethod
    def of(cls, scales: Mapping[str, Scale], laws: Mapping[str, Sequence[float]]) -> "Laws":
        """From lists of coefficients, which may be of different orders."""
        longest = max(map(len, laws.values()))
        rows = [[*law, *[0.0] * (longest - len(law))] for law in laws.values()]
        return cls(Form(dict(scales), (longest - 1) // max(len(scales), 1)), tuple(laws), np.array(rows, dtype=float))

    def listed(self) -> dict[str, list[float]]:
        return dict(zip(self.controlled, self.coefficients.tolist(), strict=True))

    def values(self, names: Sequence[str], disturbances: Array) -> Array:
        """The set-points, for rows of the values of `names`."""
        return self.form.terms(self.form.scaled(names, disturbances)) @ self.coefficients.T

    def jacobian(self, names: Sequence[str], disturbances: Array) -> Array:
        """For each row, the derivatives of the set-points with respect to `names`."""
        d, count = self.form.scaled(names, disturbances), len(self.form.scales)
        derivatives = np.zeros((len(d), len(self.controlled), len(names)))
        for place, (name, scale) in enumerate(self.form.scales.items()):
            for power in range(1, self.form.order + 1):
                column = self.coefficients[:, 1 + (power - 1) * count + place]
                derivatives[:, :, names.index(name)] += np.outer(
                    power * d[:, place] ** (power - 1), column / scale.deviation
                )
        return derivatives

    def in_words(self) -> list[str]:
        """Like `P2 = 58.348 + 18.348 d(F1)`."""
        symbols = self.form.names("d({})")[1:]
        return [
            f"{name} = {law[0]:.6g}"
            + "".join(
                f" {'-' if value < 0 else '+'} {abs(value):.5g} {symbol}"
                for value, symbol in zip(law[1:], symbols, strict=True)
                if value
            )
            for name, law in self.listed().items()
        ]
