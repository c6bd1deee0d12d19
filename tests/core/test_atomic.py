import os

import pytest

from torchdp.core.atomic import replacing


def test_no_file_changes_until_all_are_written(tmp_path):
    old, new = tmp_path / "old", tmp_path / "new"
    old.write_text("before")
    with pytest.raises(KeyboardInterrupt), replacing(old, new) as drafts:
        drafts[0].write_text("after")
        raise KeyboardInterrupt
    assert os.listdir(tmp_path) == ["old"] and old.read_text() == "before"

    with replacing(old, new) as drafts:
        for draft in drafts:
            draft.write_text("after")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["after", "after"]


@pytest.mark.skipif(os.name != "posix", reason="reads POSIX modes")
def test_a_file_keeps_its_mode_and_is_private_meanwhile(tmp_path):
    path = tmp_path / "file"
    path.touch()
    path.chmod(0o440)
    with replacing(path) as (draft,):
        assert draft.stat().st_mode & 0o777 == 0o600
    assert path.stat().st_mode & 0o777 == 0o440
