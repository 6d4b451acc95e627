import os
import socket
import tarfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

from plds_cli.threads import use_threads
from tests.support import ROOT, Scene

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")
DATA = Path(os.environ.get("PLDS_TEST_DATA", ROOT.parent / "shared" / "data")).absolute()


def pytest_collection_modifyitems(items):
    for item in items:
        if "data" in item.fixturenames:
            item.add_marker(pytest.mark.realdata)


@pytest.fixture
def data():
    if not DATA.is_dir():
        pytest.skip("the real scans are absent; set PLDS_TEST_DATA")
    return DATA


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch):
    """Each test has its own current folder, one thread, no atlas cache, and no host but this one."""
    lookup = socket.getaddrinfo

    def local_only(host, *args, **kwargs):
        if host not in (None, "localhost", "127.0.0.1", socket.gethostname()):
            raise OSError(f"tests make no network call, and one went to {host}")
        return lookup(host, *args, **kwargs)

    monkeypatch.setattr(socket, "getaddrinfo", local_only)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    monkeypatch.delenv("FSLDIR", raising=False)
    with use_threads(1):
        yield


@pytest.fixture
def rng():
    return np.random.default_rng(7)


@pytest.fixture
def scene():
    """scan.nii.gz and mask.nii.gz, in the current folder."""
    made = Scene()
    made.save("scan.nii.gz")
    made.save_mask("mask.nii.gz")
    return made


@pytest.fixture
def stored(request):
    """The results of a release, in the current folder. It is 0.1.0 unless the test has the parameter `release`."""
    release = getattr(request.node, "callspec", None) and request.node.callspec.params.get("release")
    with tarfile.open(ROOT / "tests" / "release" / f"{release or '0.1.0'}.tar.xz") as archive:
        archive.extractall(filter="data")
