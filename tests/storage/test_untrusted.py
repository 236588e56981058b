"""An untrusted file computes a prediction or raises a ValueError, and does nothing else."""

import copy
import io
import json
import pickle
import random
import tracemalloc
import zipfile
from contextlib import contextmanager, suppress

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_array_equal
from scipy import special, stats

import sbgam
from sbgam.expressions import functions
from sbgam.storage import literals, members, signatures

NAMES = {"pd": pd, "special": special, "codes": {"a": 1, "b": 0, "c": 3}, "pair": np.ones(2)}
TERM = "np.add(z, 1)"
MEGABYTE = 2**20


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(2)
    frame = pd.DataFrame(rng.uniform(1, 2, (120, 4)), columns=list("xzwy"))
    frame["k"], frame["g"] = rng.integers(1, 5, 120), rng.choice(list("abc"), 120)
    return frame.assign(t=pd.date_range("2020", periods=120, freq="31h", tz="Europe/Paris"))


class Saved:
    """A saved model, and altered copies of it."""

    def __init__(self, results, folder):
        self.path = folder / "model.sbgam"
        results.save(self.path)
        with zipfile.ZipFile(self.path) as archive:
            self.members = {name: archive.read(name) for name in archive.namelist()}

    def header(self):
        return json.loads(self.members["model.json"])

    def load(self, header=None, changed=None, method=zipfile.ZIP_STORED):
        content = self.members | ({"model.json": json.dumps(header)} if header else changed)
        with zipfile.ZipFile(self.path, "w", method) as archive:
            for name, member in content.items():
                archive.writestr(name, member)
        return sbgam.load(self.path)

    def with_code(self, code, **constants):
        """The model with other code for TERM, which can reach every column and known function."""
        header = self.header()
        variables = header["formula"]["variables"]
        expression = variables[TERM]["expression"]
        for variable in variables.values():
            expression["columns"] |= variable["expression"]["columns"]
        for module, paths in functions._KNOWN.items():
            prefix = {"numpy": "np.", "pandas": "pd.", "math": "math."}.get(module, "")
            for path in paths.split():
                if prefix + path + "(" in code:
                    reference = {"type": "import", "value": [module, path]}
                    expression["functions"][prefix + path] = reference
        expression["code"] = code
        expression["constants"] = {key: literals.dump(each) for key, each in constants.items()}
        return self.load(header)


@pytest.fixture(scope="module")
def simple(data, tmp_path_factory):
    results = sbgam.gam(f"y ~ {TERM} + g + C(k) + t.dt.hour", data).fit()
    return Saved(results, tmp_path_factory.mktemp("simple"))


@pytest.fixture(scope="module")
def rich(data, tmp_path_factory):
    formula = (
        "I(y > 1.5) ~ s(t, span=0.5, gridsize=5) + s(center(w), by=g, span=1, gridsize=4)"
        " + bs(z, df=4) + te(cr(x, df=3, constraints='center')) + C(k, Sum)"
    )
    family = sm.families.Binomial(sm.families.links.CDFLink(stats.t(4)))
    return Saved(sbgam.gam(formula, data, family=family).fit(), tmp_path_factory.mktemp("rich"))


@contextmanager
def little_memory():
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < 50 * MEGABYTE
    finally:
        tracemalloc.stop()


ORDINARY = """
    I(1000000000 * x ** 2 % 7)
    I(2 ** k + 10 ** 3 * z)
    I(g.map(codes) * x)
    I(g.replace(codes) * x)
    I(g.replace(codes) ** 2)
    I(np.column_stack([x, z]) @ pair)
    np.column_stack([x, z])[:, 0]
    pair[k.astype(int) % 2]:x
    np.select([x > 1.5, z > 1.5], [x, z], default=0)
    np.interp(x, [1, 1.5, 2], [0, 1, 0])
    np.nan_to_num(x, nan=0.0)
    np.clip(x, 1.2, None)
    np.round(x, 1)
    round(x, ndigits=1)
    np.power(x, 2, dtype=float)
    x.where(x > 1.5, other=0).round(2).astype('float32')
    x.map(np.log)
    x.mul(z, fill_value=1).pow(2)
    x.between(1.2, 1.6, inclusive='left')
    pd.cut(x, [0, 1.5, 3], labels=['low', 'high'], right=False)
    C(g + k.astype(str))
    C(g.str[0].str.upper())
    g.str.contains('^a.*|b+$', case=False)
    g.str.replace('[ab]+', 'other', regex=True)
    g.str.startswith(('a', 'b'))
    I(t > pd.Timestamp('2020-03-01', tz='America/Port-au-Prince'))
    I((t - t.min()) / pd.Timedelta(days=7))
    t.astype('datetime64[ns, Etc/GMT+5]').dt.hour
    t.dt.floor('D').dt.strftime('%b %Y')
    t.dt.isocalendar().week
    t.dt.day_name()
    pd.cut(x, [0, 1.5, 3]).cat.codes
    pd.to_datetime(t.dt.date).dt.month
    bs(x, df=8, degree=7)
    bs(x, df=2, degree=0, include_intercept=True)[1]
    bs(x, knots=[1.5] * 2)
    bs(x, df=3).mul(z, axis=0)
    standardize(cr(x, df=3, constraints='center'))
    te(z, cc(x, df=3), constraints='center')
"""


@pytest.mark.parametrize("term", [line.strip() for line in ORDINARY.strip().splitlines()])
def test_ordinary_code_needs_no_trust(data, tmp_path, term):
    results = sbgam.gam(f"y ~ {term}", data, eval_env=NAMES).fit()
    results.save(tmp_path / "m")
    loaded = pickle.loads(pickle.dumps(sbgam.load(tmp_path / "m")))
    for rows in (data, data.head(1)):
        assert_array_equal(loaded.predict(rows), results.predict(rows))


def test_every_known_function_has_a_signature():
    for module, paths in functions._KNOWN.items():
        for path in paths.split():
            assert signatures.parameters_of(functions.Reference(module, path), 1)


@pytest.mark.parametrize(
    "code",
    [
        "np.add(z, 100, z)",
        "np.negative(z, z)",
        "np.clip(z, 0, 1, z)",
        "np.round(z, 0, z)",
        "z.values.clip(0, 1, z.values)",
        "z.values.round(0, z.values)",
        "np.nan_to_num(z, False)",
        "z.fillna(0, inplace=True)",
        "z.map(z.astype)",
        "z.astype('datetime64[ns, dateutil/zone]')",
        "z.astype('datetime64[ns, date' + 'util/zone]')",
        "z.astype('U999999999')",
        "z.to_numpy('(999999999,)f8')",
        "t > pd.Timestamp('2020', tz='dateutil/zone')",
        "t.dt.day_name('C')",
        "t.dt.strftime('%999999999Y')",
        "g.str.contains('(a+)+b')",
        "g.str.contains('.*.*.*.*.*.*b')",
        "z + 9 ** 9 ** 9",
        "z + pow(9, 999999999)",
        "z + np.power(10 ** 30, 999999999)",
        "np.power(k, 999999999, dtype='object')",
        "z + (1 << 99999999999)",
        "z + round(5, -999999999)",
        "z.isin([0] * 9999999999)",
        "z.isin([[0] * 9999] * 9999)",
        "g + 'a' * 999999",
        "g + '%999999999d' % 1",
        "pd.cut(z, 999999999)",
        "bs(z, df=999999999)",
    ],
)
def test_code_refused_at_loading(simple, code):
    with little_memory(), pytest.raises(ValueError, match="trusted=True"):
        simple.with_code(code)


@pytest.mark.parametrize(
    "code",
    [
        "g * 999999999",
        "np.multiply(g, 999999999)",
        "g.mul(k * 999999999)",
        "g.replace('a', '%999999999d') % z",
        "k.astype('int64').astype('object') ** 999999999",
        "k.astype('int64').astype('object').values << 99999999999",
        "z.values[:, None] * z.values",
        "np.column_stack([z]) @ z.values[None]",
        "np.select([z.values[:, None] > 0], [z.values])",
        "np.column_stack([z])[:, (0 * k).astype('int64')]",
        "z[(0 * k).astype('int64')] + z[(0 * k).astype('int64')][1:]",
        "g.str.replace('', 'a' * 999).str.replace('', 'a' * 999)",
        "g.map({'a': [0] * 9999}).astype('str')",
        "g.replace(['a'], [[0] * 9999])",
        "z.astype(g[0])",
    ],
)
def test_code_refused_once_the_rows_are_known(simple, data, code):
    loaded, rows = simple.with_code(code), data.sample(4000, replace=True, random_state=0)
    with little_memory(), pytest.raises(ValueError, match="trusted=True"):
        loaded.predict(rows)


def test_bindings_cannot_hide_what_is_run(simple, data):
    with pytest.raises(ValueError, match="repeating text"):
        simple.with_code("g * 999999999", **{"[g]": [1.0]}).predict(data)
    with pytest.raises(ValueError, match="trusted=True"):
        simple.with_code("g.str.replace('', 'a')", **{"g.str": "text"})
    with pytest.raises(ValueError, match="does not give the 1 columns"):
        simple.with_code("np.column_stack([z, z])").predict(data)


def places(node):
    """Each container in a header, with each of its keys."""
    for key in list(node) if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


def array(values):
    return literals.dump(np.asarray(values, dtype=float))


@pytest.mark.parametrize(
    "changes",
    [
        {"_degree": 60, "_all_knots": array([0] * 61 + [3] * 61)},
        {"_degree": -1},
        {"_all_knots": array(np.linspace(0, 3, 9000))},
        {"_all_knots": array([0, np.nan] * 5)},
        {"_constraints": literals.dump(np.empty((0, 10**9)))},
        {"width": 10**9},
        {"levels": list(range(3000))},
        {"readout": {"kind": "grid", "grid": list(range(2000))}},
        {"waves": 10**9},
        {"tz": {"type": "zone", "value": "dateutil/zone"}},
        {"mean": {"type": "timestamp", "value": ["2020-01-01T00:00Z", "dateutil/zone"]}},
        {"mean": {"type": "decimal", "value": "1e999999999"}},
        {"mean": {"type": "array", "value": ["U", [10001], ["a" * 10000] + [""] * 10000]}},
        {"distribution": "irwinhall"},
        {"frozen": literals.dump([[np.ones((9, 1))], {}])},
    ],
    ids=lambda changes: " ".join(changes),
)
def test_values_refused_at_loading(rich, changes):
    header = rich.header()
    for node, key in list(places(header)):
        if key in changes:
            node[key] = changes[key]
    with little_memory(), pytest.raises(ValueError, match=r"damaged|trusted=True"):
        rich.load(header)


def test_a_spline_cannot_be_given_more_values_than_there_are_rows(rich):
    header, code = rich.header(), "bs([1.5] * 9999)"
    expression = header["formula"]["variables"]["bs(z, df=4)"]["expression"]
    (transform,) = expression["transforms"].values()
    transform["state"]["_all_knots"] = array(np.linspace(0, 3, 3000))
    expression.update(code=f"{code}[0] + z", transforms={code: transform})
    with little_memory(), pytest.raises(ValueError, match="making more than"):
        rich.load(header)


@pytest.mark.parametrize(
    ("code", "categories"),
    [
        ("g.str.contains('a*a*a*b')", ["a" * 2000]),
        ("g.str.replace('', 'a' * 999)", [f"{k:0999}" for k in range(100)]),
        ("g * 999999999", ["a"]),
    ],
)
def test_categories_count_as_values(simple, data, code, categories):
    header = simple.header()
    variables = header["formula"]["variables"]
    column = variables["g"]["expression"]["columns"]["g"]
    column = column | {"form": "category", "categories": categories}
    variables[TERM]["expression"].update(code=code, columns={"g": column})
    with little_memory(), pytest.raises(ValueError, match="trusted=True"):
        simple.load(header).predict(data)


@pytest.mark.filterwarnings("ignore")
def test_mutated_columns(data, tmp_path):
    rng, typed = random.Random(3), data.astype({"g": "category"})
    saved = Saved(sbgam.gam("y ~ I(k**2) + I(g == 'a') + t.dt.hour", typed).fit(), tmp_path)
    forms = ["integer", "nullable", "boolean", "category", "other", "s"]

    def load():
        header = saved.header()
        columns = [node for node, key in places(header) if key == "form"]
        key = rng.choice(["form", "order", "categories", "filled", "required"])
        rng.choice(columns)[key] = rng.choice(forms if key == "form" else ODD)
        rng.choice(columns)[rng.choice(["order", "categories"])] = rng.sample(ODD, 2)
        return saved.load(header)

    assert 0 < outcomes([load] * (ROUNDS // 2), data) < ROUNDS // 2


def test_members_are_measured_before_they_are_read(simple, monkeypatch):
    for content, message in [
        ("[" * 100 + "]" * 100, "nested more than"),
        ("[" + "[]," * 2**20 + "0]", "too many values"),
    ]:
        with little_memory(), pytest.raises(ValueError, match=message):
            simple.load(changed={"model.json": content})
    with pytest.raises(ValueError, match="other than deflate"):
        simple.load(changed={}, method=zipfile.ZIP_BZIP2)
    with pytest.raises(ValueError, match="wrong length"):
        simple.load(changed={"estimate.npy": simple.members["estimate.npy"] + bytes(MEGABYTE)})
    header = simple.header()
    header["fit"]["notes"] = ['\\"' + "[" * 100, "\\", "{" * 100]  # text is not nesting
    simple.load(header)
    monkeypatch.setattr(members, "MAX_JSON_BYTES", 1000)
    with pytest.raises(ValueError, match="unpacks to"):
        sbgam.load(simple.path)
    assert sbgam.load(simple.path, trusted=True).nobs == 120


def outcomes(loads, data):
    """How many files predict. Any error but a ValueError escapes, and the rows must not change."""
    rows = {name: data[name].to_numpy(copy=True)[:9] for name in "xzwkg"} | {"t": data.t[:9]}
    before, predicted = copy.deepcopy(rows), 0
    for load in loads:
        with suppress(ValueError):
            assert len(load().predict(rows)) == 9
            predicted += 1
    for name, values in before.items():
        assert_array_equal(rows[name], values)
    return predicted


ODD = [None, True, -1, 0, 1, 2, 60, 10**9, 10**400, 1e308, 1e-320, "", "x", "g", [], [0], [[]], {}]
ODD += [literals.dump(each) for each in (np.nan, np.inf, np.empty((3, 0)), np.ones(3), (1,))]
ROUNDS = 300


@pytest.mark.filterwarnings("ignore")
def test_mutated_headers(rich, data):
    rng = random.Random(0)

    def load():
        header = rich.header()
        found = list(places(header))
        (node, key), (other, name) = rng.choices(found, k=2)
        if rng.random() < 0.1:
            del node[key]
        else:
            node[key] = copy.deepcopy(rng.choice(ODD) if rng.random() < 0.7 else other[name])
        return rich.load(header)

    assert 0 < outcomes([load] * ROUNDS, data) < ROUNDS


@pytest.mark.filterwarnings("ignore")
def test_mutated_arrays_and_bytes(rich, data):
    rng = random.Random(1)

    def scrambled(content):
        content = bytearray(content)
        for _ in range(rng.choice([1, 4])):
            content[rng.randrange(len(content))] = rng.randrange(256)
        return bytes(content)

    def load():
        name = rng.choice([name for name in rich.members if name.endswith(".npy")])
        values = np.load(io.BytesIO(rich.members[name]))
        changes = [values * 1e308, values * np.nan, values[1:], values.T, values.astype("f4")]
        np.save(buffer := io.BytesIO(), rng.choice(changes))
        content = buffer.getvalue() if rng.random() < 0.5 else scrambled(rich.members[name])
        loaded = rich.load(changed={name: content}, method=zipfile.ZIP_DEFLATED)
        if rng.random() < 0.5:
            return loaded
        rich.path.write_bytes(scrambled(rich.path.read_bytes()))
        return sbgam.load(rich.path)

    assert 0 < outcomes([load] * (ROUNDS // 2), data) < ROUNDS // 2


@pytest.mark.filterwarnings("ignore")
def test_random_code(simple, data):
    rng = random.Random(2)
    leaves = ["z", "z", "z.values", "k", "g", "t", "0", "2", "-1", "999999999", "0.5", "None"]
    leaves += ["'a'", "'%999999999d'", "'object'", "[1, 2]", "False", "{1: 'b'}"]
    calls = [f"np.{name}" for name in functions._KNOWN["numpy"].split()]
    calls += ["pow", "round", "str", "int", "pd.cut", "pd.Timestamp", "pd.to_datetime", "te"]

    def code(depth):
        if depth == 0 or rng.random() < 0.25:
            return rng.choice(leaves)
        parts = [code(depth - 1) for _ in range(4)]
        arguments = ", ".join(parts[1 : rng.choice([1, 2, 2, 3, 3, 4])])
        return rng.choice(
            [
                f"({parts[0]} {rng.choice(['+', '*', '**', '%', '<<', '@', '>'])} {parts[1]})",
                f"{rng.choice(calls)}({arguments})",
                f"({parts[0]}).{rng.choice(list(signatures.METHODS))}({arguments})",
                f"({parts[0]})[{rng.choice([parts[1], ':, None', '::-1'])}]",
            ]
        )

    assert 0 < outcomes([lambda: simple.with_code(code(2))] * ROUNDS, data) < ROUNDS
