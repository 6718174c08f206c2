"""The table in a Parquet file."""

from __future__ import annotations

from typing import Any

from fluidmatch.support.errors import InputError
from fluidmatch.tables.bulk import check_cell_count
from fluidmatch.tables.containers import check_unpacked_size


def is_parquet(data: bytes) -> bool:
    """Whether the bytes are a Parquet file's, whole or cut short."""
    return data.startswith(b"PAR1") and (data.endswith(b"PAR1") or b"\0" in data[:1000])


def parquet_table(data: bytes) -> Any:
    """An Arrow table, whose cells stay as Arrow holds them."""
    import pyarrow as pa
    from pyarrow import parquet

    try:
        about = parquet.read_metadata(pa.BufferReader(data))
        check_cell_count(about.num_rows, max(about.num_columns, 1))
        sizes = (about.row_group(k).total_byte_size for k in range(about.num_row_groups))
        check_unpacked_size(sum(sizes))
        # As dictionaries, a long text that every row repeats is held once.
        leaves = map(about.schema.column, range(about.num_columns))
        texts = [
            leaf.path
            for leaf in leaves
            if leaf.physical_type == "BYTE_ARRAY" and leaf.path == leaf.name
        ]
        table = parquet.ParquetFile(pa.BufferReader(data), read_dictionary=texts).read()
    except (pa.ArrowException, OSError, KeyError) as error:
        raise InputError(f"the Parquet file cannot be read ({error}). Save it again.") from error
    check_unpacked_size(sum(map(_unpacked_size, table.columns)) // 2)  # Numbers take 8 bytes each.
    return table


def _unpacked_size(column: Any) -> int:
    import pyarrow as pa
    from pyarrow import compute

    if not pa.types.is_dictionary(column.type) or "string" not in str(column.type.value_type):
        return int(column.nbytes)
    lengths = (compute.binary_length(c.dictionary).take(c.indices) for c in column.chunks)
    return sum(compute.sum(each).as_py() or 0 for each in lengths)
