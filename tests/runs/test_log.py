"""A warning about a run is given once, and stands once in its log."""

import pytest

import torchcav as tc
from tests.support.helpers import SHORT, SMALL, merged, stop_after
from torchcav.communicator import Communicator
from torchcav.errors import Notice
from torchcav.runs.log import LOG_FILE, RunLog, read_log


def test_a_resumed_run_warns_again_but_does_not_log_again(tmp_path):
    config = merged(SMALL, SHORT, {"cavity.x.boxes": 1, "cavity.x.modes": 4})
    with pytest.warns(tc.AccuracyWarning) as first, pytest.raises(KeyboardInterrupt):
        tc.run("cavity1", tmp_path, config, progress=stop_after(2))
    with pytest.warns(tc.AccuracyWarning) as second:
        tc.run("cavity1", tmp_path, config, resume=True)
    for texts in (read_log(tmp_path), *([str(x.message) for x in w] for w in (first, second))):
        assert sum("cannot stand for a planar cavity" in text for text in texts) == 1


def test_the_root_gives_the_notices_of_all_ranks_once(tmp_path, monkeypatch):
    theirs = [Notice("on both"), Notice("on the other"), Notice("only logged", None)]
    monkeypatch.setattr(Communicator, "gather", lambda self, own: [own, theirs] * self.is_root)
    root, other = (RunLog(tmp_path, Communicator(rank, 2), [Notice("on both")]) for rank in (0, 1))
    other.write("not from the root")
    other.flush()
    assert not (tmp_path / LOG_FILE).exists()
    with pytest.warns(tc.AccuracyWarning) as caught:
        root.flush()
        root.flush()
    assert [str(warning.message) for warning in caught] == ["on both", "on the other"]
    assert read_log(tmp_path) == ["warning: on both", "warning: on the other", "only logged"]
