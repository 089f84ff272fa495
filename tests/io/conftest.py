import pytest

import dglasso_jax as dg


@pytest.fixture
def read(tmp_path):
    """`read_table` of a file with the given content."""

    def read(content, name="table.csv", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return dg.read_table(path, **options)

    return read
