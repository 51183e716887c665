import pathlib

import pytest

CORPORA = pathlib.Path(__file__).resolve().parents[2] / "shared" / "corpora"


@pytest.fixture(scope="session")
def corpora():
    """The folder of real speech beside the checkout."""
    if not CORPORA.is_dir():
        pytest.skip("needs the real speech in ../shared/corpora")
    return CORPORA
