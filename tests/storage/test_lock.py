"""A folder on a file system that has no flock."""

import errno
import fcntl
import re
from pathlib import Path

import pytest

from lightning_oqs import InputError
from lightning_oqs.storage import lock
from lightning_oqs.storage.lock import FolderLock

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True, params=[errno.ENOSYS, errno.ENOLCK])
def _no_flock(request, monkeypatch):
    def refuse(*_):
        raise OSError(request.param, "not here")

    monkeypatch.setattr(fcntl, "flock", refuse)
    monkeypatch.setattr(lock, "_LEASE_SECONDS", 2.0)


def test_a_living_run_keeps_its_folder_and_the_message_names_its_marker():
    first = FolderLock(Path("run"))
    first.acquire()
    with pytest.raises(InputError, match=r"another run .*\.lease"):
        FolderLock(Path("run")).acquire()
    first.release()
    assert not Path("run/.lease").exists()


def test_the_marker_of_a_run_that_was_killed_on_another_machine_expires():
    first = FolderLock(Path("run"))
    first.acquire()
    marker = Path("run/.lease").read_text()
    first.release()
    foreign, changes = re.subn(r"(?m)^host=.*", "host=elsewhere", marker)
    assert changes == 1
    Path("run/.lease").write_text(foreign)
    second = FolderLock(Path("run"))
    second.acquire()
    assert "elsewhere" not in Path("run/.lease").read_text()
    second.release()
