"""A version of the table sampler for tests alone. As a program, this is `aliquot` with that version."""

from dataclasses import replace

import pytest

from aliquot.cli.main import main
from aliquot.samplers.table import TableSampler
from aliquot.samplers.table.parameters import VERSIONS
from aliquot.wire.compatibility import SAMPLER_VERSIONS

LATER_VERSION = 60


def add_later_version(patch):
    newest = VERSIONS[max(VERSIONS)]
    patch.setitem(VERSIONS, LATER_VERSION, replace(newest, early_share=0.1, noise_room=0.125, public_bins=9))
    patch.setattr(TableSampler, "versions", tuple(VERSIONS))
    patch.setitem(SAMPLER_VERSIONS, "table", tuple(VERSIONS))


if __name__ == "__main__":
    add_later_version(pytest.MonkeyPatch())
    main()
