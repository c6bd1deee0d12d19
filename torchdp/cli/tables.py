"""From a Parquet, Arrow, JSON Lines or delimited file to a table."""

from __future__ import annotations

from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json
import pyarrow.parquet as pq

from torchdp.cli.delimited import read_delimited
from torchdp.cli.source import Request, decoding, is_id_name, note, suffix_of
from torchdp.cli.table import Table
from torchdp.core.options import import_extra

_JSON_BLOCK_BYTES = 2**26  # no line may be longer


def read_table(path: Path, request: Request) -> Table:
    suffix = suffix_of(path)
    if suffix in (".jsonl", ".ndjson"):
        table = _read_json_lines(_read_text(path), request)
    elif suffix in (".parquet", ".arrow", ".feather"):
        with path.open("rb") as stream, decoding("Parquet" if suffix == ".parquet" else "Arrow"):
            # Feather is Arrow's file format, and Hugging Face writes its stream format.
            ipc = pa.ipc.open_file if stream.peek(6).startswith(b"ARROW1") else pa.ipc.open_stream
            table = (
                pq.ParquetFile(stream).read() if suffix == ".parquet" else ipc(stream).read_all()
            )
    else:
        return read_delimited(_read_text(path).replace(b"\0", b"").splitlines(True), request)
    return Table.of_arrow(table)


def _read_text(path: Path) -> bytes:
    """Return a text file's content in UTF-8."""
    decoder = import_extra("charset_normalizer", "charset-normalizer", "Reading a text file")
    with path.open("rb") as stream, decoding("gzip"):
        data = pa.input_stream(stream, "gzip" if path.suffix.lower() == ".gz" else None).read()
    # The first encoding that fits wins: if asked which text looks best, it garbles some UTF-8.
    text = decoder.from_bytes(
        data,
        cp_isolation=["utf_8", "utf_16", "cp1252"],
        steps=1,
        chunk_size=1,
        threshold=float("inf"),
        preemptive_behaviour=False,
    ).best()
    if text is None:
        raise ValueError("Its encoding is not known. Save it as UTF-8.")
    if text.encoding == "cp1252":  # what Excel calls "CSV" on Western Windows
        note("warning: the file is not UTF-8, so its text was read as Windows-1252")
    return str(text).encode()


def _read_json_lines(data: bytes, request: Request) -> pa.Table:
    def read(schema: pa.Schema | None) -> pa.Table:
        blocks = pa.json.ReadOptions(block_size=_JSON_BLOCK_BYTES)
        with decoding("JSON Lines", "Write one object a line, one type for each key, and no NaN."):
            return pa.json.read_json(pa.BufferReader(data), blocks, pa.json.ParseOptions(schema))

    def as_written(field: pa.Field) -> pa.Field:
        """Undo the guesses that would change an id: text as a date, a 64-bit hash as a float."""
        is_id = field.name == request.id or is_id_name(field.name)
        if is_id and field.type == pa.float64() and pc.max(table[field.name]).as_py() >= 2**63:
            return field.with_type(pa.uint64())
        return field.with_type(pa.string()) if pa.types.is_timestamp(field.type) else field

    table = read(None)
    schema = pa.schema(map(as_written, table.schema))
    return table if schema == table.schema else read(schema)
