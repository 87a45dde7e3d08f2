import pytest
from table import CALLS


@pytest.fixture(params=CALLS)
def name(request):
    if request.param.startswith("interop"):
        request.getfixturevalue("standard_promotion")
    return request.param
