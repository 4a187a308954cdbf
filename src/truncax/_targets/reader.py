"""The arguments of one call, read in turn into plain arrays whose labelled axes agree.

The first argument to label an axis sets its order, so a target reads its mean, then its matrix,
then its bounds. It says what the last axes of each run over: a constraint matrix, for one, would
be read with `axes=("constraints", COORDINATES)`, and one number a problem with `axes=(PROBLEMS,)`.
"""

import sys
import warnings
from typing import Any

import jax
import numpy as np

from truncax._targets import arrays
from truncax._targets.arrays import Numbers
from truncax._targets.labels import (
    COORDINATES,
    PROBLEMS,
    Labels,
    Naming,
    explicit,
    is_pandas,
    is_shuffled_default,
    listed,
    naming_of,
    places_in,
)


class Reader:
    """Aligns arguments with `labels` and with each other, but reorders no axis in `fixed`."""

    def __init__(self, labels: Labels = (), *, fixed: tuple[str, ...] = ()) -> None:
        self._namings, self._fixed = list(labels), fixed
        self._lengths: dict[str, int] = {}
        self._given: list[tuple[Any, Numbers]] = []

    @property
    def labels(self) -> Labels:
        return tuple(sorted(self._namings, key=lambda naming: naming.axis))

    @property
    def dtype(self) -> np.dtype:
        """The dtype that suits everything read so far."""
        return arrays.common_dtype(*self._given)

    def array(
        self,
        name: str,
        value: Any,
        axes: tuple[str, ...] = (PROBLEMS, COORDINATES),
        *,
        absent: float | None = None,
    ) -> Numbers:
        """`absent` stands in for None, and for the labels that the last axis leaves out."""

        def aligned(part: Any) -> Any:
            return self._aligned(name, part, axes, absent) if is_pandas(part) else part

        value = absent if value is None else value
        parts = jax.tree.map(aligned, value) if holds_pandas(value) else value
        return self._numbers(name, value, parts, absent)

    def square(self, name: str, value: Any, axis: str = COORDINATES) -> Numbers:
        """Matrices whose rows and columns both run over `axis`."""

        def aligned(part: Any) -> Any:
            part = _as_frame(name, part) if _is_list_of_series(part) else part
            if not is_pandas(part) or part.shape != (len(part), len(part)):
                return part
            rows, columns = (naming_of(axis, index) for index in part.axes)
            return arrays.as_numbers(name, part)[np.ix_(*self._square_places(name, rows, columns))]

        labelled = holds_pandas(value)
        parts = jax.tree.map(aligned, value, is_leaf=_is_list_of_series) if labelled else value
        numbers = self._numbers(name, value, parts, None)
        if numbers.ndim:
            self.expect(axis, numbers.shape[-1])
        return numbers

    def expect(self, axis: str, length: int) -> None:
        """Labels of another length do not name this axis."""
        self._lengths[axis] = length

    def _numbers(self, name: str, value: Any, aligned: Any, absent: float | None) -> Numbers:
        numbers = arrays.as_numbers(name, aligned, absent)
        # Filled in with infinities, integers are floats, but should still adapt to other arrays.
        self._given.append(
            (value, arrays.as_numbers(name, value, absent) if is_pandas(value) else numbers)
        )
        return numbers

    def _aligned(
        self, name: str, value: Any, axes: tuple[str, ...], absent: float | None
    ) -> Numbers:
        numbers = arrays.as_numbers(name, value, absent)
        last, *others = map(naming_of, reversed(axes), reversed(value.axes))
        places = self._places(name, last, may_omit=absent is not None)
        if places is None:
            self._check_not_transposed(name, last)
            if value.ndim == 1:
                self._warn_if_spread(name, last)
            self._remember(last)
        elif absent is not None and (places < 0).any():
            numbers = np.where(places < 0, absent, numbers[..., places])
        else:
            numbers = numbers[..., places]

        for rows in others:
            if (places := self._places(name, rows)) is None:
                self._remember(rows)
            else:
                numbers = numbers[places]
        return numbers

    def _square_places(
        self, name: str, rows: Naming, columns: Naming
    ) -> tuple[np.ndarray, np.ndarray]:
        """A side whose labels match nothing moves with the other side."""
        if (down := self._places(name, rows)) is None:
            if (across := self._places(name, columns)) is None:
                self._check_not_transposed(name, rows)
            down = np.arange(len(rows.labels)) if across is None else across
            self._remember(rows.in_order(down))
        if (across := self._places(name, columns)) is None:
            across = down
            self._remember(columns.in_order(across))
        return down, across

    def _places(self, name: str, given: Naming, *, may_omit: bool = False) -> np.ndarray | None:
        namings = [known for known in self._namings if known.axis == given.axis]
        for known in sorted(namings, key=lambda naming: naming.is_default):
            if (places := places_in(name, given, known, may_omit=may_omit)) is None:
                continue
            if given.axis in self._fixed and given != known:
                raise ValueError(
                    f"{name} has the {given.axis} in the order {listed(given.labels)}, but the"
                    f" target has them in the order {listed(known.labels)}. Reorder {name} with"
                    f" .loc, or pass {name}.to_numpy() to match by position."
                )
            return places
        if any(is_shuffled_default(given, known) for known in namings):
            warnings.warn(
                f"{name} is matched by position: the {given.axis} have a default index in one"
                " argument, and the same numbers in another order in another. Call .sort_index()"
                " on that axis to match by label, or .to_numpy() if position is meant.",
                stacklevel=2,
            )
        return None

    def _remember(self, naming: Naming) -> None:
        length = len(naming.labels)
        if self._lengths.get(naming.axis, length) == length and naming not in self._namings:
            self._namings.append(naming)

    def _check_not_transposed(self, name: str, given: Naming) -> None:
        for known in explicit(self.labels):
            if not given.is_default and set(known.labels) == set(given.labels):
                raise ValueError(
                    f"{name} has the labels of the {known.axis}, {listed(given.labels)}, on the"
                    f" axis of the {given.axis}. Give each batch as a DataFrame with a row for each"
                    f" problem, or pass {name}.to_numpy() to match by position."
                )

    def _warn_if_spread(self, name: str, given: Naming) -> None:
        if len(given.labels) == 1 < self._lengths.get(given.axis, 1):
            warnings.warn(
                f"{name} applies to all the {given.axis}, because its one index,"
                f" {listed(given.labels)}, is the default or labels none of them. Give it an entry"
                " for each, or pass a scalar if all are meant.",
                stacklevel=2,
            )


def holds_pandas(value: Any) -> bool:
    """Whether `value` is a Series or a DataFrame, or a list with one inside."""
    return any(map(is_pandas, arrays.one_of_each_type(value)))


def _is_list_of_series(value: Any) -> bool:
    is_list = isinstance(value, list | tuple) and len(value) > 0
    return is_list and all(is_pandas(row) and row.ndim == 1 for row in value)


def _as_frame(name: str, rows: Any) -> Any:
    """A matrix written as a list of Series, whose rows must move along with its columns."""
    columns, names = rows[0].index, [row.name for row in rows]
    index = names if set(names) == set(columns) else None
    return sys.modules["pandas"].DataFrame(Reader().array(name, rows), index, columns)
