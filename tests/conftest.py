import gc
import os
import pathlib

import pytest

from jaxpmm._src.cli import launch

CACHE = pathlib.Path(__file__).parents[1] / ".pytest_cache"
# The test processes already fill the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Most of the tests' time is compilation, which their processes and later runs can share.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(CACHE / "jax"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"  # For the commands that tests start.
os.environ.setdefault("NUMBA_CACHE_DIR", str(CACHE / "numba"))
os.environ.setdefault("JAXPMM_THREADS", "1")
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
for name, value in launch.xla_flags().items():
    os.environ.setdefault(name, f"{value} --xla_cpu_parallel_codegen_split_count=1")
gc.set_threshold(50_000, 20, 100)  # Tracing makes many objects, and by default the collector goes over them often.

CORPORA = pathlib.Path(__file__).resolve().parents[2] / "shared" / "corpora"
OPTIMISED = ("test_backends",)


@pytest.fixture(scope="module", autouse=True)
def quick_compilation(request):
    """The tests compile many functions for tiny arrays. Only a few modules wait for the optimiser that users have."""
    import jax

    jax.config.update("jax_disable_most_optimizations", request.path.stem not in OPTIMISED)


@pytest.fixture(scope="session")
def corpora():
    """The folder of real speech beside the checkout."""
    if not CORPORA.is_dir():
        pytest.skip("needs the real speech in ../shared/corpora")
    return CORPORA


@pytest.fixture(scope="session")
def lab(tmp_path_factory):
    """A small synthetic corpus, and a cache of stages that the end-to-end tests share."""
    import laboratory

    base = tmp_path_factory.getbasetemp()
    return laboratory.Laboratory((base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "lab")


@pytest.fixture
def call(capsys, monkeypatch):
    """Runs a command in this process. Gives its output, or its errors if a `status` is expected."""
    from jaxpmm._src.cli.main import main

    monkeypatch.setattr(launch, "prepare", lambda: None)  # It would change this process for later tests.

    def call(*words, status=0):
        capsys.readouterr()
        found, (output, errors) = main([str(word) for word in words]), capsys.readouterr()
        assert found == status, errors
        return errors if status else output

    return call


@pytest.fixture(autouse=True)
def room_to_compile():
    """Each compiled function keeps memory maps, and past Linux's limit of 65,530 loading another crashes."""
    maps = pathlib.Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 40_000:
        import jax

        jax.clear_caches()
        gc.collect()
