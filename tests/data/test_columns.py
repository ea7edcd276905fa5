import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from rayopt.data.columns import values
from rayopt.data.formats.edges import read_edges
from rayopt.data.sources.paths import find_files
from rayopt.errors import InputError
from tests.support import distance, dummies, lstsq, weights

random = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "x": random.normal(size=60).round(4),
        "site": np.repeat(["north", "east", "west"], 20),
        "y": random.normal(size=60).round(4),
    }
)
EXPECTED = lstsq(dummies(FRAME[["x", "site"]]), FRAME.y)


def save(frame, name="a.csv", **options):
    frame.to_csv(name, index=False, **options)
    return name


@pytest.mark.parametrize(
    ("text", "decimal", "number"),
    [
        ("1,234.5", ".", 1234.5),
        ("1.234,5", ",", 1234.5),
        ("1 234,5", ",", 1234.5),
        ("1'234", ".", 1234),
        ("12,34,567", ".", 1234567),
        ("−3", ".", -3),
        ("(3.5)", ".", -3.5),
        ("-$1,200", ".", -1200),
        ("4,5 €", ",", 4.5),
        ("12%", ".", 0.12),
        ("1D3", ".", 1000),
        ("12..5", ".", np.nan),
        ("1,23", ".", np.nan),
        ("0,123", ".", np.nan),
        ("0x1F", ".", np.nan),
    ],
)
def test_numbers_as_people_write_them(text, decimal, number):
    np.testing.assert_equal(values.numbers_with(pa.array([text]), decimal), [number])


def test_levels_are_agreed_although_each_agent_sees_one(fit):
    for words in (
        ["--agents", 3],
        ["--partition-by", "site"],
        ["--partition-by", "SITE", "--graph", "ring"],
    ):
        result = fit(save(FRAME), *words).json
        assert (list(result["coef"]), result["agents"]) == (["x", "site=north", "site=west"], 3)
        assert distance(weights(result), EXPECTED) <= 1e-8
    assert result["agent_rows"] == [20, 20, 20]


def test_a_type_is_decided_by_all_rows_and_not_by_a_shard(fit):
    codes = FRAME.assign(site=["7"] * 10 + ["8.0"] * 10 + ["a", "b"] * 20)
    codes[:20].assign(site=[7] * 10 + [8] * 10).to_parquet("a.parquet")
    outcome = fit("a.parquet", save(codes[20:], "b.csv"))
    assert list(outcome.json["coef"]) == ["x", "site=8", "site=a", "site=b"]
    assert "mixes text with 20 numbers" in outcome.err


def test_features_drop_weight_and_categorical(fit):
    frame = FRAME.assign(
        w=random.integers(0, 4, 60), month=np.tile([2, 10, 1], 20), junk=random.normal(size=60)
    )
    repeated = frame.loc[frame.index.repeat(frame.w)]
    expected = lstsq(dummies(repeated[["x", "month"]], ["month"]), repeated.y)
    for words in (["--features", "X, month"], ["--drop", "junk", "--drop", "site"]):
        result = fit(save(frame), *words, "--weight", "w", "--categorical", "month").json
        assert list(result["coef"]) == ["x", "month=2", "month=10"]
        assert distance(weights(result), expected) <= 1e-12


def test_identifiers_are_left_out_with_a_warning(fit):
    frame = FRAME.assign(
        name=[f"person {k}x" for k in range(60)],
        customer_id=random.permutation(60) + 1000,
        empty=None,
    )
    frame.loc[3, "name"] = None  # which costs no row, as the column is not used
    outcome = fit(save(frame), "--agents", 2)
    assert distance(weights(outcome.json), EXPECTED) <= 1e-12
    assert outcome.err.count("only identifies rows") == 2
    assert "t" in fit(save(FRAME.assign(t=range(60)))).json["coef"]
    assert "customer_id" in fit(save(frame), "--features", "x,customer_id").json["coef"]


def test_a_level_seen_only_in_rows_with_gaps_gets_no_column(fit):
    frame = pd.concat([FRAME, pd.DataFrame({"x": [None], "site": ["a"], "y": [1.0]})])
    assert distance(weights(fit(save(frame)).json), EXPECTED) <= 1e-12


def test_typed_dates_and_booleans_equal_written_ones(fit):
    frame = FRAME.assign(
        day=pd.date_range("2024-01-01 06:00", periods=60, freq="31h"), flag=random.random(60) < 0.5
    )
    frame.to_parquet("a.parquet")
    frame.to_excel("a.xlsx", index=False)
    numeric = frame.assign(day=(frame.day - pd.Timestamp(0)) / pd.Timedelta(days=1))[
        ["x", "day", "flag"]
    ]
    for name in (
        "a.parquet",
        "a.xlsx",
        save(frame),
        save(frame, "b.csv", date_format="%m/%d/%Y %I:%M %p"),
    ):
        assert distance(weights(fit(name, "--drop", "site").json), lstsq(numeric, frame.y)) <= 1e-7


def changed(row, column, value):
    frame = FRAME.astype(object)
    frame.loc[row, column] = value
    return frame.to_csv(index=False)


@pytest.mark.parametrize(
    ("text", "words", "reason"),
    [
        (
            changed(50, "x", "12..5"),
            [],
            'a.csv, line 52: column "x" holds "12..5", which is not a number',
        ),
        (changed(0, "x", "oops"), [], "line 2: column"),
        (changed(7, "y", "high"), [], 'line 9: column "y" holds "high"'),
        (changed(7, "x", "inf"), [], 'line 9: column "x" holds "inf", which is infinite'),
        (changed(7, "x", None), ["--missing", "error"], 'line 9: column "x" has a missing value'),
        (FRAME.to_csv(index=False) + "1,2\n3,a,4\n", [], "line 62: the row has 2 fields"),
        (FRAME.to_csv(index=False) + '1,"a,2\n3,a,4\n', [], "line 62: a quote is opened"),
        (FRAME.to_csv(index=False) * 2, [], "header seems to be repeated"),
        (FRAME.to_csv(index=False), ["--weight", "x"], "Weights must be at least 0"),
        (FRAME.to_csv(index=False), ["--drop", "sit"], 'Did you mean "site"'),
        (
            FRAME.assign(x=[f"{k} kg" for k in range(60)]).to_csv(index=False),
            [],
            "numbers with units",
        ),
        ("x,y\n01/02/2024,1\n03/02/2024,2\n", [], "--date-order"),
        ("x;y\n1.234;1\n2.500;2\n", [], "--decimal"),
        ("x,y\n,1\n2,\n", [], "Every row has a missing value"),
        ("x,y\n", [], "empty"),
        ("", [], "empty"),
        ("x,y,y\n1,2,3\n", [], "several columns"),
        ("y\n1\n2\n", [], "No column is left"),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "",
)
def test_refusals_name_the_place_and_the_way_out(fit, tmp_path, text, words, reason):
    (tmp_path / "a.csv").write_text(text)
    outcome = fit("a.csv", "--agents", 3, *words)
    assert (outcome.status, outcome.out) == (2, "")
    assert reason in outcome.err


def test_flags_settle_what_is_ambiguous(fit, tmp_path):
    (tmp_path / "a.csv").write_text("x;y\n1.000;1\n2.000;2\n-999;7\n")
    assert fit("a.csv", "--decimal", ",", "--missing-value", "-999").json["coef"][
        "x"
    ] == pytest.approx(1e-3)
    (tmp_path / "a.csv").write_text("x,y\n01/02/2024,1\n03/02/2024,2\n")
    assert fit("a.csv", "--date-order", "dmy").json["coef"]["x"] == pytest.approx(1 / 2)
    assert fit("a.csv", "--date-order", "mdy").json["coef"]["x"] == pytest.approx(1 / 60)


def test_legacy_code_pages(fit, tmp_path):
    frame = FRAME.replace(
        {"north": "Северный округ", "east": "Восточный округ", "west": "Западный округ"}
    )
    frame.to_csv("a.csv", index=False, encoding="cp1251")
    assert "site=Северный округ" in fit("a.csv").json["coef"]


def test_a_file_that_lacks_a_column_is_named_and_a_tiny_one_is_warned_of(fit):
    for names in (["a.csv", "b.csv"], ["b.csv", "a.csv"]):
        save(FRAME, "a.csv"), save(FRAME.drop(columns="x"), "b.csv")
        assert 'b.csv has no column "x"' in fit(*names).err
    assert "can reveal the rows: b.csv (2)" in fit("a.csv", save(FRAME[:2], "b.csv")).err


def test_many_levels_are_solved_directly(fit):
    frame = pd.DataFrame(
        {
            "x": random.normal(size=3000),
            "k": [f"k{k % 400}k" for k in range(3000)],
            "y": random.normal(size=3000),
        }
    )
    result = fit(save(frame)).json
    assert distance(weights(result), lstsq(dummies(frame[["x", "k"]]), frame.y)) <= 1e-9
    assert result["rounds"] < 10


@pytest.mark.parametrize(
    "content",
    [
        b"0 1 0.5\n1 2\n",
        b"# a comment\r\n1,2,0.5\r\n\r\n2,3,1\r\n",
        "Links\n\nSource;Target;Weight\n0;1;0,5\n1;2;1\n;;\n".encode("utf-16"),
        b"\xef\xbb\xbf,weight,to,from\r0,0.5,1,0\r1,1,2,1\r",
        b'"Z\xfcrich"\t"New York"\t0.5\n"New York"\tOslo\t1\n',
        b"0 1 {'weight': 0.5}\n1 2 {}\n",
        b"left,right,km\n0,1,0.5\n1,2,1\n",
        b"0 1 0,5\n1 2 1,0\n",
    ],
)
def test_edge_lists_as_people_save_them(tmp_path, content):
    (tmp_path / "edges.txt").write_bytes(content)
    network = read_edges(find_files([tmp_path / "edges.txt"])[0])
    assert network.adjacency.toarray().tolist() == [[0, 0.5, 0], [0.5, 0, 1], [0, 1, 0]]


def test_a_bad_edge_is_named(tmp_path):
    (tmp_path / "edges.txt").write_text("0 1\n1 2 heavy\n")
    with pytest.raises(InputError, match='line 2: the weight "heavy"'):
        read_edges(find_files([tmp_path / "edges.txt"])[0])
