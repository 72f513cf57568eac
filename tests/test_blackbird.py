"""Blackbird files as people write them."""

import numpy as np
import pytest
from pytest import approx

import bayes_plugin as bp
import bayes_sf

HEAD = "name probe\nversion 1.0\n"
PROBE = HEAD + "\n# größe\nCoherent(1.0) | 0\nRgate(2*{theta} + pi/2) | 0"


def written(folder, text, name="probe.xbb", encoding="utf-8"):
    (folder / name).write_bytes(text.encode(encoding))
    return folder / name


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n", " \n"])
def test_encodings_and_line_ends(tmp_path, encoding, end):
    family = bayes_sf.family(written(tmp_path, PROBE.replace("\n", end), encoding=encoding))
    assert family(np.pi / 4)[0] == approx([-2, 0])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("BSgate(0.3 | [0, 1]", "syntax"),
        ("Rgate(0.3) | 0 $", "syntax"),
        ("Rgate(sin({theta})) | 0", "function"),
        ("Rgate(-{theta}**2) | 0", "reads"),
        ("Rgate(missing) | 0", "not defined"),
        ("Wgate(1) | 0", "no operation"),
        ("BSgate(1) | 0", "subsystems"),
        ("Rgate(1, 2, 3) | 0", "argument"),
        ("Rgate(1) | -1", "negative"),
    ],
)
def test_errors_name_their_line(tmp_path, line, message):
    with pytest.raises(bp.InputError, match=f"line 4: .*{message}"):
        bayes_sf.load(written(tmp_path, f"{HEAD}Xgate({{theta}}) | 0\n{line}\nXgate(1) | 0\n"))


@pytest.mark.parametrize(
    ("factor", "value"),
    [("10**20", 1e20), ("10**-3", 1e-3), ("6/(1 + 2)", 2), ("A[2**1]**-1", 0.25)],
)
def test_whole_numbers_follow_ordinary_arithmetic(tmp_path, factor, value):
    body = f"float array A =\n    1, 2, 4\n\nXgate({factor}*{{theta}}) | 2**0\n"
    assert bayes_sf.family(written(tmp_path, HEAD + body))(1)[0] == approx([0, value, 0, 0])


def test_an_include_can_be_used_twice(tmp_path):
    written(tmp_path, "name kick\nversion 1.0\nXgate({x}) | 0\nXgate(1) | 1\n", "kick.xbb")
    written(tmp_path, "name push\nversion 1.0\nXgate(10) | 0\nXgate(20) | 1\n", "push.xbb")
    body = 'include "kick.xbb"\ninclude "push.xbb"\n\nkick(x={theta}) | [1, 0]\n'
    body += 2 * "push | [1, 0]\n"
    assert bayes_sf.family(written(tmp_path, HEAD + body))(3)[0] == approx([41, 23, 0, 0])


@pytest.mark.parametrize("target", ["../outside.xbb", "ABSOLUTE", "link.xbb", "probe.xbb"])
def test_includes_stay_in_the_folder_and_end(tmp_path, target):
    outside, folder = written(tmp_path, PROBE, "outside.xbb"), tmp_path / "inner"
    folder.mkdir()
    (folder / "link.xbb").symlink_to(outside)
    text = f'{HEAD}include "{target.replace("ABSOLUTE", str(outside))}"\n\nXgate({{t}}) | 0\n'
    with pytest.raises(bp.InputError, match=r"line 3: .*(leaves|itself)"):
        bayes_sf.load(written(folder, text))


@pytest.mark.parametrize(
    "body",
    [
        "Xgate({t}) | 100000000\n",
        "for int k in 0:1000000000\n    Xgate({t}) | 0\n",
        "#" * 1_100_000,
    ],
    ids=["modes", "loop", "bytes"],
)
def test_limits(tmp_path, body):
    with pytest.raises(bp.LimitError):
        bayes_sf.load(written(tmp_path, HEAD + body))
