import os
from pathlib import Path

import pytest

from benchmarks.storage.files import write_text
from methods.errors import InputError


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_what_is_no_file_is_not_replaced():
    os.mkfifo(pipe := Path("pipe"))
    with pytest.raises(InputError, match="pipe: is a device or a pipe"):
        write_text(pipe, "text")
    assert pipe.is_fifo()
