"""A curator's coordinator: it collects samples, pools them and serves releases."""

from functools import partial

from aliquot import _moved

__getattr__ = partial(_moved.forward, __name__)
