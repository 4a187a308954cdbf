"""A dense A, for a normal that is divided by a random number s: the Student-t."""

from truncax._matrices.dense import Dense


class Mixture(Dense):
    """Entries are (..., d, d), and vectors have one entry more, for s.

    In place of the linear term stand the centre of z and, last, the degrees of freedom ν. Then
    s² ~ χ²(ν)/ν, and z given s is N(centre, P⁻¹/s²), before both are conditioned on the box.
    """

    @property
    def kind(self) -> str:
        return "Student-t"

    def fitted(self) -> "Mixture":
        return self
