"""What pandas calls the places along an axis, and how two such namings are matched."""

import sys
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

COORDINATES, PROBLEMS = "coordinates", "problems"

_MOST_LISTED = 6


class Naming(NamedTuple):
    """The labels of an axis, in the target's order. pandas' default index is kept as a range."""

    axis: str
    labels: Sequence[Hashable]

    @property
    def is_default(self) -> bool:
        return isinstance(self.labels, range)

    def in_order(self, places: np.ndarray) -> "Naming":
        if self.is_default:
            return self
        return Naming(self.axis, tuple(self.labels[place] for place in places.tolist()))

    def __repr__(self) -> str:
        return f"{self.axis}=[{listed(self.labels)}]"


# Arguments whose labels have nothing in common give one axis several namings.
Labels = tuple[Naming, ...]


class Labelled:
    """A holder of `_labels`, which it pickles as plain tuples. Older pickles have none."""

    _labels: Labels = ()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_labels": tuple(map(tuple, self._labels))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        labels = tuple(Naming(*naming) for naming in state.get("_labels", ()))
        vars(self).update(state, _labels=labels)


def explicit(labels: Labels) -> Labels:
    """The part that belongs in a pytree's structure, where `jit` and `tree.map` compare it.

    Left out, it could not align points under a transformation, and `tree.map` would mix up the
    coordinates of two targets. A default index changes no result.
    """
    return tuple(naming for naming in labels if not naming.is_default)


def is_pandas(value: Any) -> bool:
    pandas = sys.modules.get("pandas")  # Whoever holds a Series has imported it.
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def naming_of(axis: str, index: Any) -> Naming:
    index = index.to_flat_index()
    if index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index))):
        return Naming(axis, range(len(index)))
    if index.hasnans:  # NaN would not equal itself.
        index = index.astype(object).where(index.notna(), None)
    return Naming(axis, tuple(index.tolist()))


def places_in(name: str, given: Naming, known: Naming, *, may_omit: bool) -> np.ndarray | None:
    """Where each known label is in `given`, or −1. None if their labels say nothing of that."""
    # Too few entries cannot be meant by position, so even a default index labels them.
    is_selection = may_omit and len(given.labels) < len(known.labels)
    if given.is_default or (known.is_default and not is_selection):
        return None
    if given == known:
        return np.arange(len(given.labels))
    place_of = {label: place for place, label in enumerate(given.labels)}
    wanted = set(known.labels)
    if wanted.isdisjoint(place_of):
        return None

    faults = {
        "it repeats": _repeated(given.labels),
        "they repeat": _repeated(known.labels),
        "they do not include": [label for label in place_of if label not in wanted],
        "it lacks": [] if may_omit else [label for label in known.labels if label not in place_of],
    }
    if found := [f"{fault} {listed(labels)}" for fault, labels in faults.items() if labels]:
        raise ValueError(
            f"{name} cannot be aligned with the {known.axis}, which are labelled"
            f" {listed(known.labels)}: {'; '.join(found)}. Use the same labels, each once, or pass"
            f" {name}.to_numpy() to match by position."
        )
    return np.array([place_of.get(label, -1) for label in known.labels])


def is_shuffled_default(one: Naming, other: Naming) -> bool:
    """Whether one is a default index, and the other holds its numbers in another order."""
    return (
        one.is_default != other.is_default
        and len(one.labels) == len(other.labels)
        and set(one.labels) == set(other.labels)
    )


def listed(labels: Sequence[Hashable]) -> str:
    shown = ", ".join(map(repr, labels[:_MOST_LISTED]))
    return (
        shown if len(labels) <= _MOST_LISTED else f"{shown} and {len(labels) - _MOST_LISTED} more"
    )


def _repeated(labels: Iterable[Hashable]) -> list[Hashable]:
    return [label for label, count in Counter(labels).items() if count > 1]
