"""Columns of codes that carry their value labels with them."""

import json
from collections.abc import Mapping
from typing import Self

import pyarrow as pa


class Labelled(pa.ExtensionType):  # type: ignore[misc]
    """The cells are codes, as text. Whatever has no use for the labels reads them as it would any text."""

    def __init__(self, labels: Mapping[str, str]) -> None:
        self.labels = dict(labels)
        super().__init__(pa.large_binary(), "aliquot.labelled")

    def __arrow_ext_serialize__(self) -> bytes:
        return json.dumps(self.labels).encode()

    @classmethod
    def __arrow_ext_deserialize__(cls, storage_type: pa.DataType, serialized: bytes) -> Self:
        return cls(json.loads(serialized))
