import pytest

from flatray.lanes import machine as find
from flatray.lanes import processor


@pytest.fixture(scope="module", params=processor.TARGETS)
def target(request):
    """A target that this processor lacks keeps its lanes and tiles, on narrower registers."""
    name = request.param
    with pytest.MonkeyPatch.context() as patch:
        if name not in processor.targets():
            patch.setitem(processor.TARGETS, name, (processor.TARGETS[name][0], ""))
        patch.setenv("FLATRAY_TARGET", name)
        assert find("float32").lanes == {"avx512": 16, "avx2": 8, "portable": 4}[name]
        yield name
    processor.loaded.cache_clear()
