"""Order statistics in linear time."""

from oddflow.records.compiled import Array, kernel_helper


@kernel_helper
def select(values: Array, count: int, rank: int) -> float:
    """The value of this rank among the first `count`, which are reordered (Hoare's selection)."""
    low, high = 0, count - 1
    while low < high:
        pivot, i, j = values[rank], low, high
        while i <= j:
            while values[i] < pivot:
                i += 1
            while pivot < values[j]:
                j -= 1
            if i <= j:
                values[i], values[j] = values[j], values[i]
                i, j = i + 1, j - 1
        low, high = (i if j < rank else low), (j if rank < i else high)
    return float(values[rank])


@kernel_helper
def median(values: Array, count: int) -> float:
    """Of the first `count` values, which are reordered; 0 if there are none."""
    if count == 0:
        return 0.0
    return 0.5 * (select(values, count, (count - 1) // 2) + select(values, count, count // 2))
