import functools
import shutil
import threading
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pandas as pd
import pytest

from isoflop import InputError
from isoflop.paper import release


@pytest.mark.slow
def test_table_1_and_the_figures(cli, data, tmp_path):
    table = cli("paper", "--data", data / "porian2024/release", "--out", tmp_path, "--json").json[
        "table"
    ]
    released = pd.read_csv(data / "porian2024/published_fits.csv", index_col=[0, 1]).a
    assert len(table) == 11
    for row in table:
        assert row["exponent"]["value"] == pytest.approx(
            released[row["dataset"], row["experiment"]], abs=0.004
        )
    assert len(list(tmp_path.glob("figure-*.png"))) == 14


def test_the_download_is_checked_and_cached(data, tmp_path, monkeypatch):
    served = shutil.copytree(
        data / "porian2024/release", tmp_path / "served", copy_function=shutil.copyfile
    )
    server = HTTPServer(
        ("127.0.0.1", 0), functools.partial(SimpleHTTPRequestHandler, directory=served)
    )
    threading.Thread(target=server.serve_forever, daemon=True).start()
    monkeypatch.setattr(release, "URL", f"http://127.0.0.1:{server.server_port}")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    try:
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "first"))
        assert len(release.read_release(None)) == 1745
        (served / "summary_df.pickle.xz").write_bytes(b"changed")
        assert len(release.read_release(None)) == 1745
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "second"))
        with pytest.raises(InputError, match="wrong checksum"):
            release.read_release(None)
    finally:
        server.shutdown()
        server.server_close()


def test_another_pickle_is_never_loaded(cli, tmp_path, monkeypatch):
    pd.DataFrame().to_pickle(tmp_path / "summary_df.pickle.xz")
    monkeypatch.setattr(pd, "read_pickle", pytest.fail)
    assert cli("paper", "--data", tmp_path).refuses("not the released file")
