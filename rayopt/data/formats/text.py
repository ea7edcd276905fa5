"""Text files: their encoding and line ends, and how they are cut between records among agents."""

import codecs
import sys
import warnings
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from typing import IO

import numpy as np

from rayopt.data import limits
from rayopt.data.formats.files import File
from rayopt.data.formats.remote import expect
from rayopt.data.formats.table import Scan, Span, Table, even_span
from rayopt.errors import InputError, RayoptWarning
from rayopt.numerics.arrays import Array

BLOCK_BYTES = 2 << 20  # parsed at a time
SAMPLE_BYTES = 1 << 18  # from which a file's encoding and dialect are judged
_KEPT_BYTES = 64 << 20  # unpacked content up to this size is kept, rather than unpacked per agent
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gb18030", "cp949", "big5"]


def detect_encoding(sample: bytes) -> tuple[str, bool]:
    """The encoding of a file that starts with `sample`, and whether that is a guess."""
    for mark, encoding in _MARKS.items():
        if sample.startswith(mark):
            return encoding, False
    even, odd = sample[0::2].count(0), sample[1::2].count(0)
    if max(even, odd) > len(sample) / 5 and min(even, odd) < len(sample) / 50:
        return "utf-16-be" if even > odd else "utf-16-le", False
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(sample)
    damaged = text.count("\ufffd")
    # Legacy text hardly ever passes for UTF-8, so a few stray bytes do not make it legacy.
    sound = len(text) - len(text.encode("ascii", "ignore")) - damaged
    return ("utf-8", False) if sound >= 3 * damaged else (_code_page(sample), True)


def _code_page(sample: bytes) -> str:
    """Guess a legacy encoding: Western if accents come singly, else what a detector says."""
    high = np.frombuffer(sample, np.uint8) > 127
    if (high[2:] & high[1:-1] & high[:-2]).sum() < high.sum() / 5:
        return "cp1252"
    from charset_normalizer import from_bytes

    lines = b"\n".join(line for line in sample.splitlines()[:-1] or [sample] if not line.isascii())
    best = from_bytes(lines[: 1 << 16], cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"


def bom_length(sample: bytes) -> int:
    return len(codecs.BOM_UTF8) if sample.startswith(codecs.BOM_UTF8) else 0


def is_wide(encoding: str) -> bool:
    return codecs.lookup(encoding).name.startswith(("utf-16", "utf-32"))


def decode(content: bytes, encoding: str) -> str:
    """Decode text. Invalid bytes are read as Western ones, so no two texts become one."""
    return content.decode(encoding, "rayopt-western")


def _western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    odd = error.object[error.start : error.end]
    return "".join(bytes([b]).decode("cp1252", "ignore") or chr(b) for b in odd), error.end


codecs.register_error("rayopt-western", _western)


def read_small(file: File) -> str:
    """A whole workload or edge list, with its line ends made plain."""
    with file.open() as (stream, _):
        content = stream.read(limits.MAX_SETTINGS_BYTES + 1)
    if len(content) > limits.MAX_SETTINGS_BYTES:
        raise InputError(
            f"{file} is past the limit of {limits.MAX_SETTINGS_BYTES >> 20} MB for its kind."
        )
    encoding, guessed = detect_encoding(content[: 1 << 20])
    if guessed and encoding != "cp1252":  # a few words do not tell the other code pages apart
        advice = f"{file} is not UTF-8, and was read as {encoding}, a guess. Save it as UTF-8."
        warnings.warn(advice, RayoptWarning, stacklevel=2)
    text = decode(content, encoding)
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def quote_toggles(block: bytes, openers: bytes, inside: bool) -> Array:
    """Where a quoted field starts or ends. A quote starts one only after a byte in `openers`."""
    if b'"' not in block or not openers:
        return np.zeros(0, int)
    data = np.frombuffer(block, np.uint8)
    quotes = np.flatnonzero(data == ord('"'))
    allowed = np.zeros(256, bool)
    allowed[list(openers)] = True
    opens = allowed[data[quotes - 1]] | (quotes == 0)
    doubled = np.diff(quotes, prepend=-2) == 1
    if (opens | doubled)[int(inside) :: 2].all():
        return quotes
    toggles = [-2]  # some quotes are plain characters, as in 5" pipe
    for position, can_open in zip(quotes.tolist(), opens.tolist(), strict=True):
        if inside or can_open or toggles[-1] == position - 1:
            toggles.append(position)
            inside = not inside
    return np.array(toggles[1:], int)


@dataclass
class Text:
    """A text file's bytes. Offsets count after unpacking, and after UTF-16 or 32 becomes UTF-8."""

    file: File
    encoding: str = "utf-8"
    packed: bool = False
    newline: bytes = b"\n"
    openers: bytes = b""  # the bytes after which a quote opens a field; none if it never does
    content: bytes | None = field(default=None, repr=False)
    _size: int | None = None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"content": None}  # rows do not travel

    @contextmanager
    def _stream(self) -> Iterator[IO[bytes]]:
        if self.packed:
            with self.file.open() as (stream, _):
                yield stream
        else:  # without another look at its first bytes, which from a store is a request
            with self.file.guarded(), self.file.raw() as stream:
                yield stream

    def chunks(
        self, start: int = 0, size: int = BLOCK_BYTES, expected: int = 0
    ) -> Generator[bytes, None, None]:
        """Yield the bytes from `start` on. The caller is `expected` to read up to that offset."""
        if self.content is not None:
            yield from (self.content[k : k + size] for k in range(start, len(self.content), size))
            return
        with self._stream() as stream:
            wide, position = is_wide(self.encoding), 0
            expect(stream, sys.maxsize if wide else expected)
            decoder = codecs.getincrementaldecoder(self.encoding)("replace")
            if not (self.packed or wide):
                position = stream.seek(start)
            while chunk := stream.read(size if position >= start else BLOCK_BYTES):
                chunk = decoder.decode(chunk).encode() if wide else chunk
                position += len(chunk)
                if self.packed:
                    self.file.require_sane_size(position)
                if position > start:
                    yield chunk[max(0, len(chunk) - (position - start)) :]

    @property
    def size(self) -> int:
        if self.content is not None:
            return len(self.content)
        if not (self.packed or is_wide(self.encoding)):
            return self.file.stamp[0]
        if self._size is None or self._size <= _KEPT_BYTES:
            kept: list[bytes] = []
            self._size = 0
            for chunk in self.chunks():
                self._size += len(chunk)
                kept = [*kept, chunk] if self._size <= _KEPT_BYTES else []
            self.content = b"".join(kept) if self._size <= _KEPT_BYTES else None
        return self._size

    def as_utf8(self, block: bytes) -> bytes:
        if is_wide(self.encoding) or block.isascii():
            return block
        return decode(block, self.encoding).encode()

    def line_at(self, offset: int) -> int:
        count, position = 1, 0
        for chunk in self.chunks(expected=offset):
            count += chunk[: max(offset - position, 0)].count(self.newline)
            if (position := position + len(chunk)) >= offset:
                break
        return count

    def too_long(self, offset: int) -> InputError:
        return InputError(
            f"{self.file}, line {self.line_at(offset):,}: the record is longer than the limit of "
            f"{limits.MAX_LINE_BYTES >> 20} MB. Look for an unclosed quote or missing line ends."
        )

    def lines(
        self, start: int, stop: int | None = None, size: int = BLOCK_BYTES
    ) -> Iterator[bytes]:
        """The bytes from `start` to `stop` in pieces that end with a line, quoted or not."""
        rest, position = b"", start
        with closing(self.chunks(start, size, stop or 0)) as chunks:
            for chunk in chunks:
                chunk = chunk if stop is None else chunk[: max(stop - position, 0)]
                position += len(chunk)
                if cut := chunk.rfind(self.newline) + 1:
                    yield b"".join((rest, memoryview(chunk)[:cut]))
                    rest = b""
                rest += chunk[cut:]
                if len(rest) > limits.MAX_LINE_BYTES:
                    raise self.too_long(position - len(rest))
                if stop is not None and position >= stop:
                    break
        if rest:
            yield rest

    def next_line(self, offset: int) -> int:
        """The first start of a line at or after `offset`."""
        if offset == 0:
            return 0
        piece = next(self.lines(offset - 1, None, 1 << 16), b" ")
        return offset - 1 + (piece.find(self.newline) + 1 or len(piece))

    def quote_states(self, start: int, stop: int) -> tuple[bool, bool]:
        """Whether `stop` is within quotes, if `start` is not and if it is."""
        ends = (False, True)
        if not self.openers or not self._has_quote(start, stop):
            return ends
        for piece in self.lines(start, stop, 1 << 18):
            after = {
                end: end ^ bool(len(quote_toggles(piece, self.openers, end)) % 2)
                for end in set(ends)
            }
            ends = after[ends[0]], after[ends[1]]
        return ends

    def _has_quote(self, start: int, stop: int) -> bool:
        for chunk in self.chunks(start, 1 << 18, stop):
            if start >= stop or b'"' in chunk:
                return start < stop
            start += len(chunk)
        return False

    def _record_ends(self, piece: bytes, inside: bool) -> tuple[Array, bool]:
        """The offsets at which records end in a piece, and whether it ends within quotes."""
        toggles = quote_toggles(piece, self.openers, inside)
        ends = np.flatnonzero(np.frombuffer(piece, np.uint8) == self.newline[0])
        unquoted = np.searchsorted(toggles, ends) % 2 == inside
        return ends[unquoted] + 1, inside ^ bool(len(toggles) % 2)

    def next_record(self, offset: int, inside: bool) -> int:
        """The first start of a record at or after the line that starts at `offset`."""
        if not inside:
            return offset
        for piece in self.lines(offset, None, 1 << 16):
            ends, inside = self._record_ends(piece, inside)
            if len(ends):
                return offset + int(ends[0])
            offset += len(piece)
        return offset

    def records(
        self, start: int, stop: int, size: int = BLOCK_BYTES
    ) -> Iterator[tuple[int, bytes]]:
        """Blocks of whole records, each with its offset."""
        rest = b""
        for piece in self.lines(start, stop, size):
            block, rest = rest + piece, b""
            if len(quote_toggles(block, self.openers, False)) % 2:
                cut = int(self._record_ends(block, False)[0].max(initial=0))
                block, rest = block[:cut], block[cut:]
            if block:
                yield start, block
            start += len(block)
            if len(rest) > limits.MAX_LINE_BYTES:
                raise self.too_long(start)
        if rest:
            raise InputError(
                f"{self.file}, line {self.line_at(start):,}: a quote is opened and never closed. "
                "Close it, or write a quote within a field twice."
            )


def open_text(
    file: File, packed: bool, start: bytes, encoding: str | None
) -> tuple[Text, list[str]]:
    """The file as text, given its first bytes, and a remark if its encoding is a guess."""
    found, guessed = detect_encoding(start)
    text = Text(file, encoding or found, packed)
    if not is_wide(text.encoding) and start.rstrip(b"\0").count(0) > max(1, len(start) / 1000):
        raise InputError(
            f"{file} is neither text nor a format that rayopt reads. Save it as CSV, Parquet, "
            "xlsx, npy, npz or libsvm."
        )
    remark = f"it is not UTF-8, and was read as {found}; if names look wrong, pass --encoding"
    return text, [remark] if guessed and not encoding else []


def first_lines(text: Text) -> bytes:
    """Enough whole lines to judge the file by. This also settles which byte ends a line."""
    sample = b""
    for chunk in text.chunks(0, SAMPLE_BYTES):
        sample += chunk
        feeds = sample.count(b"\n")
        returns = sample.count(b"\r") - sample.count(b"\r\n") - sample.count(b"\r\r\n")
        text.newline = b"\r" if returns > feeds else b"\n"
        if len(sample) - sample.rfind(text.newline) > limits.MAX_LINE_BYTES:
            raise text.too_long(sample.rfind(text.newline) + 1)
        has_lines = max(feeds, returns) >= 8 or len(sample) > 2 * limits.MAX_LINE_BYTES
        if len(sample) >= SAMPLE_BYTES and has_lines:
            return sample[: sample.rfind(text.newline) + 1]
    return sample


class LineTable(Table):
    """A table in a text file. A part starts at the first record after its share of the bytes.

    Whether a line starts within quotes depends on all that came before. So each part is scanned for
    what it does to that state, and the answers are chained: no row is lost or read twice.
    """

    text: Text
    start = 0  # the offset of the first row

    def _cut(self, part: int, parts: int) -> int:
        size = self.text.size
        if part in (0, parts) or size <= self.start:
            return min(self.start, size) if part == 0 else size
        return self.text.next_line(self.start + even_span(size - self.start, part, parts)[0])

    def scan(self, part: int, parts: int) -> Scan:
        if part == parts - 1:
            return None
        return self.text.quote_states(self._cut(part, parts), self._cut(part + 1, parts))

    def span(self, part: int, parts: int, scans: Sequence[Scan]) -> Span:
        def boundary(k: int) -> int:
            inside = False
            if k < parts:
                for scan in filter(None, scans[:k]):
                    inside = scan[inside]
            return self.text.next_record(self._cut(k, parts), inside)

        return boundary(part), boundary(part + 1)

    def release(self) -> None:
        self.text.content = None
