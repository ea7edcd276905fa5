"""What the text formats share: a sample of the first lines, and cutting a file among agents."""

from collections.abc import Sequence

from rayopt.data import limits
from rayopt.data.formats.files import File
from rayopt.data.formats.table import Span, Table, even_span
from rayopt.data.formats.text import Text, detect_encoding, is_wide
from rayopt.errors import InputError

_SAMPLE_BYTES = 1 << 18


def open_text(file: File, start: bytes, encoding: str | None) -> tuple[Text, list[str]]:
    """The file as text, given its first bytes, and a remark if its encoding is a guess."""
    found, guessed = detect_encoding(start)
    text = Text(file, encoding or found)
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
    for chunk in text.chunks(0, _SAMPLE_BYTES):
        sample += chunk
        ends = (
            sample.count(b"\n"),
            sample.count(b"\r") - sample.count(b"\r\n") - sample.count(b"\r\r\n"),
        )
        text.newline = b"\r" if ends[1] > ends[0] else b"\n"
        if len(sample) - sample.rfind(text.newline) > limits.MAX_LINE_BYTES:
            raise text.too_long(sample.rfind(text.newline) + 1)
        if len(sample) >= _SAMPLE_BYTES and (
            max(ends) >= 8 or len(sample) > 2 * limits.MAX_LINE_BYTES
        ):
            return sample[: sample.rfind(text.newline) + 1]
    return sample


class LineTable(Table):
    """A part starts at the first record after its share of the bytes.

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

    def scan(self, part: int, parts: int) -> tuple[bool, bool] | None:
        if part == parts - 1:
            return None
        return self.text.quote_states(self._cut(part, parts), self._cut(part + 1, parts))

    def span(self, part: int, parts: int, scans: Sequence[tuple[bool, bool]]) -> Span:
        def boundary(k: int) -> int:
            inside = False
            for scan in scans[:k] if k < parts else ():
                inside = scan[inside]
            return self.text.next_record(self._cut(k, parts), inside)

        return boundary(part), boundary(part + 1)

    def release(self) -> None:
        self.text.content = None
