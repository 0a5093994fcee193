import os
import signal

import pytest
from hypothesis import settings

import supervisor.cli  # noqa: F401 (sets the numerical libraries up as the commands do)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
os.environ.pop("STATE_DIRECTORY", None)
os.environ.pop("NOTIFY_SOCKET", None)
os.environ.pop("JOURNAL_STREAM", None)
pytest.register_assert_rewrite("support")
# A shell that starts us in the background has SIGINT ignored, and our children would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)
