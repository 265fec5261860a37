"""An observation that would not fit in memory is refused before it is read."""

import pytest

from plugin_tests.io.builders import (
    write_folder,
)
from threeml_ixpe import IXPEError, read_observation, resources


def test_too_little_memory_is_said_early(tmp_path, monkeypatch):
    monkeypatch.setattr(resources, "available_bytes", lambda: 1200 * 105 - 1)
    with pytest.raises(IXPEError, match=r"1,200 events need about 0\.000126 GB"):
        read_observation(write_folder(tmp_path))
    assert len(read_observation(tmp_path, detectors=(1, 2))) == 800


@pytest.mark.parametrize(
    ("groups", "folder", "limit", "usage", "prefix"),
    [
        ("0::/job/step", "job", "memory.max", "memory.current", ""),
        ("4:memory:/job", "memory/job", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
    ],
)
def test_a_cgroup_limit_counts(tmp_path, groups, folder, limit, usage, prefix):
    def put(name, text):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)

    put("proc/meminfo", "MemTotal: 900 kB\nMemAvailable:   100 kB\n")
    put("proc/self/cgroup", groups)
    put(f"sys/fs/cgroup/{folder}/{limit}", "max")
    assert resources.available_bytes(tmp_path) == 102400
    put(f"sys/fs/cgroup/{folder}/{limit}", "5000")
    put(f"sys/fs/cgroup/{folder}/{usage}", "3000")
    put(f"sys/fs/cgroup/{folder}/memory.stat", f"anon 7\n{prefix}inactive_file 400\n")
    assert resources.available_bytes(tmp_path) == 2400
