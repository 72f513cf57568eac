"""Blackbird files as people write them."""

import numpy as np
import pytest
import sympy.stats
from pytest import approx
from scipy import stats

import bayes_plugin as bp
import bayes_sf
from probes import phase, program

import strawberryfields as sf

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


def loaded(folder, body):
    return bayes_sf.load(written(folder, f"{HEAD}{body}\n"))


CODE = "open('marker', 'w').close()"


@pytest.mark.parametrize(
    "line",
    [
        f'Rgate("{CODE}") | 0',
        f'Rgate(theta="{CODE}") | 0',
        f'str s = "{CODE}"\nRgate(s) | 0',
        f'str s = "{CODE}"\nRgate(s*{{t}}) | 0',
        f'for str s in ["{CODE}"]\n    Rgate(s) | 0',
        f'MeasureHomodyne(0, select="{CODE}") | 0',
        f'MeasureFock(dark_counts=["{CODE}"]) | 0',
        f'kick(x="{CODE}") | 0',
        f'Catstate(1, representation="{CODE}") | 0',
    ],
)
def test_text_is_never_run(tmp_path, monkeypatch, line):
    monkeypatch.chdir(tmp_path)
    written(tmp_path, "name kick\nversion 1.0\nXgate(2*{x}) | 0\n", "kick.xbb")
    with pytest.raises(bp.InputError, match=r"line \d"):
        loaded(tmp_path, f'include "kick.xbb"\n\nXgate({{t}}) | 0\n{line}')
    assert not (tmp_path / "marker").exists()


def test_text_that_the_stock_loader_lets_through_is_not_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    program = sf.load(str(written(tmp_path, f'{HEAD}Xgate({{r}}) | 0\nRgate("{CODE}") | 0\n')))
    with pytest.raises(bp.InputError, match="needs numbers"):
        bayes_sf.save(program, "b.xbb")
    with pytest.raises(bp.InputError, match="needs numbers"):
        bayes_sf.closed_form(program, sympy.stats.Normal("r", 0, 1), bp.basis.polynomial(1))
    assert not (tmp_path / "marker").exists()


@pytest.mark.parametrize(
    "body",
    [
        "Vac(1) | 0",
        "Fourier(0.3) | 0",
        "MeasureX(0.3) | 0",
        "Del(1) | 0",
        "Rgate(theta=1, theta=2) | 0",
        "LossChannel(T=[0.5, 0.2]) | 0",
        "MeasureFock(dark_counts=[0.1]) | [0, 1]",
        "MeasureHomodyne(0, select=[1, 2]) | 0",
        "Rgate(True) | 0",
        "int n = 7/2",
        "float x = 1+2j",
        "Rgate(2*1+2j) | 0",
        "Rgate(1/0) | 0",
        "Rgate(9**9**9) | 0",
        "Rgate(sqrt(-1)) | 0",
        "Rgate((2*{t})**1000000000) | 0",
        "float array A =\n    1, 2, 3\n    4",
        "float array U =\n    1, 0, 0\n    0, 1, 0\nPassiveChannel(U) | [0, 1]",
        "float array U =\n    1, 0\n    0, 1\nRgate(U) | 0",
        "MeasureX | 1\nDel | 1\nXgate(q1) | 0",
    ],
)
def test_what_cannot_mean_what_it_says_is_refused(tmp_path, body):
    with pytest.raises(bp.InputError, match=r"line \d"):
        loaded(tmp_path, f"Xgate(1) | 0\n{body}")


@pytest.mark.parametrize(
    ("body", "value"),
    [
        ("Xgate(10000000000*10000000000/1e20) | 0", 1),
        ("int n = 10\nXgate(n**20/1e20) | 0", 1),
        ("int array A =\n    4000000000, 2\nXgate(A[0]*A[0]*A[1]/1e19) | 0", 3.2),
        ("for int i in 1:3\n    Xgate(1/(i*i)) | 0", 1.25),
        ("for int i in [30]\n    Xgate(i**i/30.0**30) | 0", 1),
        ("Xgate(2**3**2 - 6/2/3) | 0", 511),
    ],
)
def test_arithmetic_never_wraps(tmp_path, body, value):
    assert bayes_sf.engine().run(loaded(tmp_path, body)).state.means()[0] == approx(value)


def test_outcomes_follow_their_modes_through_deletions_and_nested_includes(tmp_path):
    inner = "name inner\nversion 1.0\nMeasureX(select=3) | 0\nXgate({g}*q0) | 1\n"
    written(tmp_path, inner, "inner.xbb")
    outer = 'name outer\nversion 1.0\ninclude "inner.xbb"\n\ninner(g=2*{h}) | [1, 0]\n'
    written(tmp_path, outer, "outer.xbb")
    body = 'include "outer.xbb"\n\nDel | 0\nMeasureX(select=7) | 1\nouter(h=q1) | [3, 2]'
    state = bayes_sf.engine().run(loaded(tmp_path, body), modes=[3]).state
    assert state.means()[0] == approx(2 * 7 * 3)


def test_an_xir_file_is_named(tmp_path):
    sf.save(str(tmp_path / "a.xir"), program(phase, 0.3), ir="xir")
    (tmp_path / "a.xir").rename(tmp_path / "a.txt")
    with pytest.raises(bp.InputError, match="XIR"):
        bayes_sf.load(tmp_path / "a.txt")


NAMES = ["x", "E", "I", "e1", "j", "p0", "gamma", "lambda", "a_b", "S"]
AWKWARD = ["pi", "type", "log", "q", "q1", "_x", "θ", "a b", "MeasureMe", "True", "for", "1x"]


@pytest.mark.parametrize("seed", range(len(NAMES + AWKWARD)))
def test_what_is_saved_loads_as_the_same_circuit(tmp_path, seed):
    rng, name = np.random.default_rng(seed), (NAMES + AWKWARD)[seed]
    made = sf.Program(4)
    with made.context as q:
        t, kept = made.params(name, "kept")
        kept.default, (a, b, c) = 0.8, rng.normal(size=3)
        gates = [
            (sf.ops.Sgate(a * t**2 - t, b).H, [0]),
            (sf.ops.Dgate(c / (2 + t), -t), [1]),
            (sf.ops.MZgate(a, t), [0, 1]),
            (sf.ops.ThermalLossChannel(kept, 0.3), [1]),
            (sf.ops.Interferometer(stats.unitary_group.rvs(2, random_state=seed)), [1, 0]),
            (sf.ops.S2gate(1e-7 - t, c), [0, 2]),
        ]
        for k in rng.permutation(len(gates)):
            gates[k][0] | [q[mode] for mode in gates[k][1]]
        if seed % 2:
            sf.ops.Del | q[2]
    file = tmp_path / "a.xbb"
    if name in AWKWARD:
        with pytest.raises(bp.InputError, match="parameter called"):
            bayes_sf.save(made, file)
        assert not file.exists()
        return
    bayes_sf.save(made, file)
    wanted = bayes_sf.family(made, name, args={"kept": 0.8})
    for again in (bayes_sf.load(file), sf.load(str(file))):
        assert bayes_sf.family(again).wires == wanted.wires
        for got, want in zip(bayes_sf.family(again)(0.4), wanted(0.4), strict=True):
            assert got == approx(want, abs=1e-12)


def test_too_many_operations_are_refused_before_any_parsing(tmp_path, monkeypatch):
    monkeypatch.setattr("bayes_sf._blackbird.script._parse", None)
    (tmp_path / "p0.xbb").write_text("name p0\nversion 1.0\n\nRgate({t}) | 0\n")
    for k in range(1, 13):
        includes = "".join(f'include "p{j}.xbb"\n' for j in range(k))
        body = f"for int i in 0:3\n    p{k - 1}(t={{t}}) | 0\n"
        (tmp_path / f"p{k}.xbb").write_text(f"name p{k}\nversion 1.0\n{includes}\n{body}")
    with pytest.raises(bp.LimitError, match="100,000 operations"):
        bayes_sf.load(tmp_path / "p12.xbb")


@pytest.mark.parametrize("text", ["+-0.5**2", "-2j**2"])
def test_any_minus_before_a_power_is_refused(tmp_path, text):
    (tmp_path / "a.xbb").write_text(f"name a\nversion 1.0\n\nXgate({text}) | 0\n")
    with pytest.raises(bp.InputError, match=r"\(-a\)"):
        bayes_sf.load(tmp_path / "a.xbb")
