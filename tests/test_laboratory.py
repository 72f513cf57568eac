"""Records with angles, histograms and raw signals, in Python and on the command line."""

import json

import numpy as np
import pytest
from pytest import approx
from scipy import io, special, stats

import bayes_plugin as bp
from bayes_cli import main

SHIFTED = bp.GaussianFamily(lambda theta: ([theta, 0], np.eye(2)))
RNG = np.random.default_rng(0)
ANGLES = np.linspace(0, 2 * np.pi, 400)
SCAN = RNG.normal(0.4 * np.cos(ANGLES), 1)
X = np.round(RNG.normal(0.5, 1, 30), 4)
COUNTS = RNG.poisson(3, 2000)


@pytest.fixture(scope="module")
def homodyne():
    return bp.evaluate(bp.Problem(SHIFTED, stats.norm()), bp.Homodyne(0.3))


@pytest.fixture(scope="module")
def counter():
    light = bp.GaussianFamily(lambda n: ([2 * n**0.5, 0], np.eye(2)))
    return bp.evaluate(bp.Problem(light, stats.gamma(2)), bp.PhotonCounting())


def regression(x, angles):
    precision = 1 + (np.cos(angles) ** 2).sum()
    return approx([(x * np.cos(angles)).sum() / precision, precision**-0.5], rel=1e-6)


@pytest.mark.parametrize("angles", [ANGLES, np.round(ANGLES)], ids=["swept", "stepped"])
def test_angles_give_the_linear_regression(homodyne, angles):
    x = np.random.default_rng(1).normal(0.4 * np.cos(angles), 1)
    got = homodyne.posterior(x, angles=angles)
    assert [got.estimate, got.sd] == regression(x, angles)


def test_angles_on_two_modes_beside_a_counter_and_on_density_matrices():
    three = bp.GaussianFamily(lambda t: ([t, t, 1, 0, 0, 0], np.eye(6)))
    measurement = bp.Homodyne([0, 1], modes=[0, 1]) & bp.PhotonCounting(modes=[2])
    strategy = bp.evaluate(bp.Problem(three, stats.norm()), measurement)
    counts = np.random.default_rng(2).poisson(0.25, 200)
    pairs, angles = SCAN.reshape(-1, 2), ANGLES.reshape(-1, 2)
    got = strategy.posterior(np.column_stack([pairs, counts]), angles=angles)
    assert [got.estimate, got.sd] == regression(SCAN, ANGLES)

    n, prior = np.arange(20), stats.uniform(-1, 2)
    kets = bp.DensityFamily(lambda t: np.exp(1j * t * n - 0.5) / np.sqrt(special.factorial(n)))
    turned = bp.GaussianFamily(lambda t: ([2 * np.cos(t), 2 * np.sin(t)], np.eye(2)))
    x = np.random.default_rng(3).normal(2 * np.cos(ANGLES - 0.3))
    first, second = (
        bp.evaluate(bp.Problem(family, prior), bp.Homodyne(0.2)).posterior(x, angles=ANGLES)
        for family in (kets, turned)
    )
    assert first.estimate == approx(second.estimate, rel=1e-6)


def test_a_histogram_costs_its_rows(counter):
    repeats = np.round(1e9 * stats.poisson.pmf(np.arange(25), 3))
    got = counter.posterior(np.arange(25), repeats=repeats)
    assert got.shots == repeats.sum() and got.fits
    assert got.estimate == approx((2 + repeats @ np.arange(25)) / (1 + repeats.sum()), rel=1e-8)


def test_wide_bins_warn_where_they_matter():
    squeezed = bp.GaussianFamily(lambda r: ([0, 0], np.diag(np.exp([-2 * r, 2 * r]))))
    strategy = bp.evaluate(bp.Problem(squeezed, stats.norm(0, 0.3)), bp.Homodyne())
    x = np.random.default_rng(0).normal(size=20_000)

    def binned(width):
        centres, repeats = np.unique(np.round(x / width) * width, return_counts=True)
        return strategy.posterior(centres, repeats=repeats)

    assert binned(0.05).estimate == approx(strategy.posterior(x).estimate, abs=3e-4)
    with pytest.warns(bp.BayesWarning, match="bins are too wide"):
        binned(0.5)


def test_a_vacuum_record_sets_gain_and_offset_and_must_be_long_enough():
    rng = np.random.default_rng(4)
    strategy = bp.evaluate(bp.Problem(SHIFTED, stats.norm()), bp.Heterodyne())
    alphas, vacuum = (rng.normal(size=(n, 2)) @ [1, 1j] / 2**0.5 for n in (200, 100_000))
    got = strategy.posterior(0.01 * (alphas + 0.3) + 2j, vacuum=0.01 * vacuum + 2j)
    assert got.estimate == approx(strategy.posterior(alphas + 0.3).estimate, abs=0.01)
    with pytest.warns(bp.BayesWarning, match=r"too short.* about 1(\.\d)? times"):
        strategy.posterior(alphas + 0.3, vacuum=vacuum[:200])


@pytest.mark.parametrize(
    "options",
    [
        {"angles": [0, 1]},
        {"repeats": [1, 2, -1]},
        {"repeats": [1, 2, 0.5]},
        {"repeats": [0, 0, 0]},
        {"vacuum": [1, 1, 1]},
        {"vacuum": X, "hbar": 1},
    ],
)
def test_bad_options(homodyne, options):
    with pytest.raises(bp.InputError):
        homodyne.posterior([0.1, 0.2, 0.3], **options)


def test_advice_fits_the_detector(counter):
    for options in ({"angles": [0]}, {"vacuum": [0, 1]}):
        with pytest.raises(bp.InputError, match="homodyne"):
            counter.posterior([1], **options)
    with pytest.warns(bp.BayesWarning, match="dark counts") as caught:
        counter.posterior([0, 9] * 200)
    assert "hbar" not in str(caught[0].message)


def table(path, header, *columns):
    rows = [",".join(map(str, row)) for row in zip(*columns, strict=True)]
    path.write_text("\n".join([header] * bool(header) + rows) + "\n")
    return path


def test_settings_are_not_taken_for_an_index(tmp_path, homodyne, counter):
    file, tally = tmp_path / "r.csv", np.bincount(COUNTS)
    bins = range(len(tally))
    for header in ("photons,occurrences", "n,frequency", "photon number,N"):
        with pytest.raises(bp.InputError, match="--count-column"):
            bp.read_records(table(file, header, bins, tally), counter)
    for header in ("", "n,counts"):
        with pytest.warns(bp.BayesWarning, match="--count-column"):
            bp.read_records(table(file, header, bins, tally), counter)
    for header in ("LO phase,x", "phi_deg,x"):
        with pytest.raises(bp.InputError, match="--angle-column"):
            bp.read_records(table(file, header, ANGLES, SCAN), homodyne)
    with pytest.warns(bp.BayesWarning, match="--angle-column"):
        bp.read_records(table(file, "", ANGLES, SCAN), homodyne)
    with pytest.raises(bp.InputError, match="2 real"):
        heterodyne = bp.evaluate(homodyne.problem, bp.Heterodyne())
        bp.read_records(table(file, "shot,x", range(5), X[:5]), heterodyne)


@pytest.mark.parametrize(
    ("header", "labels", "message"),
    [
        ("basis,x", ["X", "P"] * 15, "different settings"),
        ("v,x", [f"{x} V" for x in X], "only numbers"),
        ("run,x", ["a", "#3"] * 15, "like a comment"),
        ("note,x", ["a", '"', "b", '"'] + ["c"] * 26, "stray quotes"),
    ],
)
def test_text_columns_that_may_matter_are_mentioned(tmp_path, homodyne, header, labels, message):
    with pytest.warns(bp.BayesWarning, match=message):
        bp.read_records(table(tmp_path / "r.csv", header, labels, X), homodyne)


@pytest.mark.parametrize("remark", ['"two\nlines"', '"a,\n\n# b"', "run #3", '5" lens'])
@pytest.mark.parametrize("row", [0, 17, 29])
def test_remarks_cost_no_shot(tmp_path, homodyne, remark, row):
    remarks = [remark if k == row else "bench" for k in range(30)]
    file = table(tmp_path / "r.csv", "shot,remark,x", range(30), remarks, X)
    assert bp.read_records(file, homodyne)[:, 0] == approx(X)


def test_a_header_of_numbers_is_mentioned(tmp_path, homodyne, counter):
    for header, values, strategy in (("1550", X, homodyne), ("780", COUNTS, counter)):
        with pytest.warns(bp.BayesWarning, match="--skip-rows"):
            bp.read_records(table(tmp_path / "r.csv", header, values), strategy)


def test_one_line_and_array_files(tmp_path, homodyne):
    np.savetxt(tmp_path / "a.txt", X[None])
    np.save(tmp_path / "a.npy", X[None])
    np.savez(tmp_path / "a.npz", time=np.arange(30) / 7, x=X, gain=3.0)
    io.savemat(tmp_path / "a.mat", {"run": {"x": X, "note": "warm"}})
    for name in ("a.txt", "a.npy", "a.npz", "a.mat"):
        assert bp.read_records(tmp_path / name, homodyne)[:, 0] == approx(X)
    io.savemat(tmp_path / "b.mat", {"x": X, "vacuum": SCAN})
    assert bp.read_records(tmp_path / "b.mat", homodyne, column="vacuum")[:, 0] == approx(SCAN)
    with pytest.raises(bp.InputError, match="--column"):
        bp.read_records(tmp_path / "b.mat", homodyne)
    (tmp_path / "c.txt").write_text("0.1 " * 20 + "nan 0.2")
    with pytest.raises(bp.InputError, match="nan"):
        bp.read_records(tmp_path / "c.txt", homodyne)


def test_messages_stay_short_and_name_binary_files(tmp_path, homodyne):
    np.savetxt(tmp_path / "wide.txt", SCAN.reshape(2, -1))
    X.tofile(tmp_path / "raw.dat")
    (tmp_path / "a.h5").write_bytes(b"\x89HDF\r\n" + bytes(100))
    for name, message in (
        ("wide.txt", "one row for each shot"),
        ("raw.dat", "binary"),
        ("a.h5", "HDF5"),
    ):
        with pytest.raises(bp.InputError, match=message) as error:
            bp.read_records(tmp_path / name, homodyne)
        assert len(str(error.value)) < 300 + len(str(tmp_path))


def test_the_command_reads_scans_histograms_and_volts(tmp_path, homodyne, counter, capsys):
    def estimate(strategy, file, *options):
        strategy.save(tmp_path / "s.json")
        assert main(["estimate", str(tmp_path / "s.json"), str(file), "--json", *options]) == 0
        return json.loads(capsys.readouterr().out)

    scan = table(tmp_path / "r.csv", "LO phase (deg),V", np.degrees(ANGLES), 0.1 * SCAN + 2)
    vacuum = stats.zscore(np.random.default_rng(0).normal(size=20_000), ddof=1)
    np.save(tmp_path / "v.npy", 0.1 * vacuum + 2)
    got = estimate(homodyne, scan, "--angle-column", "0", "--vacuum", str(tmp_path / "v.npy"))
    assert [got["estimate"], got["sd"]] == regression(SCAN, ANGLES) and not got["warnings"]
    assert got["rows"] == 400 and got["columns"]["outcomes"] == "1 ('V')"
    assert any("--angle-column" in w for w in estimate(homodyne, scan, "--column", "V")["warnings"])
    tally = np.bincount(COUNTS)
    histogram = table(tmp_path / "h.csv", "photons,seen", range(len(tally)), tally)
    got = estimate(counter, histogram, "--count-column", "seen")
    assert got["estimate"] == approx((2 + COUNTS.sum()) / 2001) and not got["warnings"]
