"""Where a sparse matrix has entries, and the order in which a sweep visits them. NumPy only."""

import functools
import hashlib
from typing import Any, NamedTuple

import numpy as np

from truncax._runtime import hardware

_OVERFLOW_CHUNK = 256


class Layout(NamedTuple):
    """Index arrays for a symmetric pattern with a full diagonal. An entry is a place in it.

    A block is a set of sites of one colour, so none is a neighbour of another. Each site lists a
    fixed number of entries; those of a site with more neighbours overflow into its block's chunks.
    """

    rows: Any  # (entries,)
    columns: Any  # (entries,)
    transposed: Any  # (entries,) the entry across the diagonal
    diagonal: Any  # (d,) entries
    upper: Any  # entries above the diagonal
    colours: Any  # (d,)
    block_sites: Any  # (blocks, size), filled up with d
    block_entries: Any  # (blocks, width, size), filled up with a diagonal entry
    block_columns: Any  # (blocks, width, size)
    first_chunk: Any  # (blocks + 1,); None if each block has one chunk, as a loop has a price
    chunk_entries: Any  # (chunks, length), filled up with a diagonal entry
    chunk_slots: Any  # (chunks, length) the place of the entry's site in its block


class Pattern:
    """A canonical CSR structure, compared and hashed by content so that `jit` can cache on it."""

    def __init__(self, row_starts: np.ndarray, columns: np.ndarray) -> None:
        self.dimension = len(row_starts) - 1
        self.columns = columns.astype(np.int32)
        self.rows = np.repeat(np.arange(self.dimension, dtype=np.int32), np.diff(row_starts))
        self.rows.flags.writeable = self.columns.flags.writeable = False
        self._digest = hashlib.sha256(self.rows.tobytes() + self.columns.tobytes()).digest()

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._digest == other._digest

    def __repr__(self) -> str:
        return f"Pattern(dimension={self.dimension}, entries={len(self.rows)})"

    @property
    def layout(self) -> Layout:
        machine = hardware.current()
        return _layout(self, machine.block, loop_over_chunks=machine.is_host)


@functools.lru_cache(maxsize=4)
def _layout(pattern: Pattern, largest_block: int, loop_over_chunks: bool) -> Layout:
    rows, columns, d = pattern.rows, pattern.columns, pattern.dimension
    diagonal = np.flatnonzero(rows == columns)
    colours = _greedy_colours(rows, columns, d)
    size = min(largest_block, -(-d // (colours.max() + 1)))
    block, slot = _cut_into_runs(colours, size)
    blocks = block.max() + 1
    block_sites = np.full((blocks, size), d, np.int32)
    block_sites[block, slot] = np.arange(d)

    edges = np.flatnonzero(rows != columns).astype(np.int32)
    owners = rows[edges]
    degree = np.bincount(owners, minlength=d)
    width = max(1, min(degree.max(), int(2 * degree.mean()) + 1))
    rank = np.arange(len(edges)) - (np.cumsum(degree) - degree)[owners]
    listed = rank < width
    block_entries = np.full((blocks, width, size), diagonal[0], np.int32)
    block_entries[block[owners[listed]], rank[listed], slot[owners[listed]]] = edges[listed]

    edges, owners = edges[~listed], owners[~listed]
    overflow = np.bincount(block[owners], minlength=blocks)
    length = _OVERFLOW_CHUNK if loop_over_chunks else max(1, overflow.max())
    chunk, place = _cut_into_runs(block[owners], length)
    chunks_a_block = -(-overflow // length)
    if len(edges) and not loop_over_chunks:
        chunk, chunks_a_block = block[owners], np.ones(blocks, int)
    chunk_entries = np.full((chunks_a_block.sum(), length), diagonal[0])
    chunk_slots = np.zeros_like(chunk_entries)
    chunk_entries[chunk, place], chunk_slots[chunk, place] = edges, slot[owners]

    layout = Layout(
        rows=rows,
        columns=columns,
        transposed=np.argsort(columns, kind="stable"),
        diagonal=diagonal,
        upper=np.flatnonzero(rows < columns),
        colours=colours,
        block_sites=block_sites,
        block_entries=block_entries,
        block_columns=columns[block_entries],
        first_chunk=np.concatenate([[0], np.cumsum(chunks_a_block)]),
        chunk_entries=chunk_entries,
        chunk_slots=chunk_slots,
    )
    layout = Layout(*(indices.astype(np.int32, copy=False) for indices in layout))
    return layout if loop_over_chunks else layout._replace(first_chunk=None)


def _greedy_colours(rows: np.ndarray, columns: np.ndarray, dimension: int) -> np.ndarray:
    """Give each site in turn the first colour that none of its earlier neighbours has."""
    earlier = columns < rows
    neighbours = columns[earlier].data
    ends = np.cumsum(np.bincount(rows[earlier], minlength=dimension)).tolist()
    colours: list[int] = []
    start = 0
    for end in ends:
        taken = 0
        for neighbour in neighbours[start:end]:
            taken |= 1 << colours[neighbour]
        colours.append((~taken & (taken + 1)).bit_length() - 1)
        start = end
    return np.array(colours)


def _cut_into_runs(labels: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
    """Pack items into runs of one label and at most `length`: each item's run and place in it."""
    counts = np.bincount(labels)
    runs = -(-counts // length)
    rank = np.empty(len(labels), np.int64)
    rank[np.argsort(labels, kind="stable")] = np.arange(len(labels))
    rank -= (np.cumsum(counts) - counts)[labels]
    return (np.cumsum(runs) - runs)[labels] + rank // length, rank % length
