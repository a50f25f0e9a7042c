"""A study's [codes] as text, with each code's name beside it."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import tomli_w

from aliquot import limits
from aliquot.drafting.fields import one_line


@dataclass(frozen=True)
class LabelledSet:
    """The keys of a `CodeSet`, and the comments that go with them."""

    kind: str
    codes: Sequence[str]
    exclude: Sequence[str] = ()
    descendants: bool = False
    exact: Sequence[str] = ()
    labels: Mapping[str, str] = field(default_factory=dict)
    title: str = ""


def inline(value: object) -> str:
    """As TOML, on one line."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {inline(each)}" for key, each in value.items()) + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(inline, value))}]"
    if isinstance(value, float) and math.isinf(value):
        return str(value)
    return tomli_w.dumps({"_": value}).removeprefix("_ = ").rstrip()


def with_code_sets(text: str, sets: Mapping[str, LabelledSet]) -> str:
    """`text` and then the sets. The names are left off where they would take the file past its limit."""
    for has_labels in (True, False):
        lines = (line for name, each in sets.items() for line in _lines(name, each, has_labels))
        whole = "\n".join([text.rstrip(), *lines, ""])
        if len(whole.encode()) <= limits.MAX_STUDY_BYTES:
            break
    return whole


def _lines(name: str, code_set: LabelledSet, has_labels: bool) -> Iterator[str]:
    def remark(text: str) -> str:
        return f"  # {one_line(text)}" if has_labels and one_line(text) else ""

    yield "\n" + tomli_w.dumps({"codes": {name: {}}}).strip() + remark(code_set.title)
    yield f"kind = {inline(code_set.kind)}"
    if code_set.descendants:
        yield "descendants = true"
    for key, codes in (("codes", code_set.codes), ("exclude", code_set.exclude), ("exact", code_set.exact)):
        if codes:
            yield f"{key} = ["
            yield from (f"  {inline(code)},{remark(code_set.labels.get(code, ''))}" for code in codes)
            yield "]"
