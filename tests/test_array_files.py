"""Records as MATLAB, Octave, HDF5 and spreadsheets save them."""

import struct
import zipfile

import h5py
import numpy as np
import pytest
from pytest import approx
from scipy import io, sparse

import bayes_plugin as bp
from probes import case

X = np.random.default_rng(0).normal(size=40)
TIME = 0.1 * np.arange(40)


@pytest.fixture(scope="module")
def homodyne():
    return bp.evaluate(case("shift"), bp.Homodyne())


@pytest.mark.parametrize(("name", "save"), [("a.npy", np.save), ("a.txt", np.savetxt)])
def test_a_channel_in_each_row(tmp_path, homodyne, name, save):
    save(tmp_path / name, [TIME, X])
    with pytest.warns(bp.BayesWarning, match="transposed"):
        assert bp.read_records(tmp_path / name, homodyne, column=1)[:, 0] == approx(X)


def test_headers_of_whole_numbers(tmp_path, homodyne):
    file = tmp_path / "a.csv"
    file.write_text(",1\n" + "".join(f"{k},{x}\n" for k, x in enumerate(X)))
    assert bp.read_records(file, homodyne)[:, 0] == approx(X)
    file.write_text("1550\n" + "".join(f"{x}\n" for x in X))
    with pytest.warns(bp.BayesWarning, match="read as a header"):
        assert bp.read_records(file, homodyne)[:, 0] == approx(X)


@pytest.mark.parametrize(
    "variables",
    [
        {"x": X, "gain": 2.0},
        {"x": sparse.csc_matrix(X[:, None])},
        {"x": X.astype(object)},
        {"x": X.reshape(1, 1, -1)},
        {"shots": np.array([(x,) for x in X], [("x", object)])},
    ],
    ids=["row", "sparse", "cells", "three axes", "structs"],
)
def test_matlab_variables(tmp_path, variables):
    io.savemat(tmp_path / "a.mat", variables)
    assert bp.read_records(tmp_path / "a.mat") == approx(X[:, None])


def test_one_shot_beside_a_datetime(tmp_path):
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    ids = element(6, struct.pack("<II", 13, 0)) + element(5, struct.pack("<ii", 1, 1))
    ids += element(1, b"") + element(6, struct.pack("<I", 0xDD000000))
    names = b"".join(element(1, text) for text in (b"when", b"MCOS", b"datetime"))
    io.savemat(tmp_path / "a.mat", {"x": X[None, :2]})
    with open(tmp_path / "a.mat", "ab") as file:
        file.write(element(14, element(6, struct.pack("<II", 17, 0)) + names + element(14, ids)))
    assert bp.read_records(tmp_path / "a.mat") == approx(X[None, :2])


def test_octave_s_text(tmp_path, homodyne):
    (file := tmp_path / "a.mat").write_text(
        "# Created by Octave 8.4.0\n# name: x\n# type: matrix\n# rows: 1\n# columns: 40\n"
        f" {' '.join(map(str, X))}\n\n\n# name: gain\n# type: scalar\n3\n\n\n"
        "# name: z\n# type: complex matrix\n# rows: 2\n# columns: 1\n (1,2)\n (3,-4)\n\n\n"
        "# name: n\n# type: int32 matrix\n# ndims: 2\n 2 2\n  1\n  2\n  4\n  3\n"
    )
    assert bp.read_records(file, homodyne, column="x")[:, 0] == approx(X)
    assert bp.read_records(file, column="z")[:, 0] == approx([1 + 2j, 3 - 4j])
    assert bp.read_records(file, column="n").tolist() == [[1, 4], [2, 3]]
    with pytest.raises(bp.InputError, match="--column"):
        bp.read_records(file, homodyne)


def test_hdf5_netcdf_and_matlab_7_3(tmp_path, homodyne):
    with h5py.File(file := tmp_path / "a.nc", "w") as made:
        made["time"], made["run/x"] = TIME, np.round(1000 * X).astype("int16")
        made["run/x"].attrs.update(scale_factor=[1e-3], _FillValue=[-32767])
        made["elsewhere"] = h5py.ExternalLink("other.h5", "x")
    assert bp.read_records(file, homodyne)[:, 0] == approx(X, abs=1e-3)
    with h5py.File(file, "a") as made:
        made["run/x"][7] = -32767
    with pytest.raises(bp.InputError, match="row 7"):
        bp.read_records(file, homodyne)
    with h5py.File(file := tmp_path / "a.mat", "w", userblock_size=512) as made:
        made["pairs"], made["note"] = X.reshape(-1, 2).T, np.full((20, 1), 97, "uint16")
        made["pairs"].attrs["MATLAB_class"], made["note"].attrs["MATLAB_class"] = "double", "char"
    assert bp.read_records(file) == approx(X.reshape(-1, 2))


def test_a_workbook_is_named(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w") as made:
        made.writestr("xl/workbook.xml", "")
    with pytest.raises(bp.InputError, match=r"Excel.*CSV"):
        bp.read_records(tmp_path / "a.xlsx")
