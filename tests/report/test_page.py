"""The HTML report."""

import os

from shared.data import CROSSED
from shared.odd_names import ODD, Page


def test_the_report_is_self_contained(cli, tmp_path, odd):
    odd[1].to_csv(tmp_path / "odd.csv")
    assert cli("fit", tmp_path / "odd.csv", odd[0], "--report", tmp_path / "out.html")[0] == 0
    page = Page((tmp_path / "out.html").read_text(encoding="utf-8"))
    links = [
        value
        for _, attributes in page.tags
        for key, value in attributes.items()
        if key in ("src", "href")
    ]
    assert len(links) == 6 and all(link.startswith("data:image/png") for link in links)
    assert not {"b", "script"} & set(dict(page.tags))
    assert all(
        words in page.text
        for words in (f"var({ODD})", "only 6 levels", "We fitted the linear mixed model")
    )


def test_a_failed_report_leaves_the_old_one(cli, plates, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    (tmp_path / "out.html").write_text("old")
    monkeypatch.setattr(os, "replace", full)
    code, _, err = cli("fit", plates, CROSSED, "--report", tmp_path / "out.html")
    assert code == 2 and "No space left" in err and (tmp_path / "out.html").read_text() == "old"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out.html", "plates.csv"]
