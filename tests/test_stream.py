"""`predict RUN -` answers each line at once, as `predict` answers a file."""

import io
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from test_limits import limited
from test_one_answer import NUMBERS, table, trained_on
from test_predict import PLANT, PRICE, ROOM, VALVE, actor_of

import coil_tf
from coil_tf import CoilError
from coil_tf.data.spec import Spec
from coil_tf.logs.fields import Field
from coil_tf.logs.options import ReadOptions
from coil_tf.policies.storage import save_actor
from coil_tf.prediction import lines
from coil_tf.prediction.stream import answer_stream

ACTOR = limited(actor_of(PLANT), max_change=["Valve=2"], rule=["Boost = Boost if familiar else 'OFF'"])


def streamed(content, actor=ACTOR, **options):
    answers = io.BytesIO()
    content = content.encode() if isinstance(content, str) else content
    answer_stream(actor, io.BytesIO(content), answers, ReadOptions(**options))
    return answers.getvalue().decode()


def records(rows, actor=ACTOR):
    text = "".join(f"{row if isinstance(row, str) else json.dumps(row)}\n" for row in rows)
    return [json.loads(line) for line in streamed(text, actor).splitlines()]


@pytest.mark.parametrize("head", ["mixed", "categorical", "flow"])
@pytest.mark.parametrize("form", ["csv", "german csv", "json"])
def test_a_stream_gives_the_table_that_a_file_gives(head, form):
    actor = trained_on(table(200), head)
    actor = limited(actor, min_hold=["Boost=3"]) if head == "mixed" else actor
    rows = pd.concat([table(20, seed).assign(Machine=name) for seed, name in enumerate("AB", 1)])
    rows = rows.sort_values("Time", kind="stable", ignore_index=True).astype({"Time": str})
    rows.loc[7, NUMBERS[0]], rows.loc[9, NUMBERS[1]], rows.loc[12, "Door"] = np.nan, 99, "ajar"
    expected = coil_tf.predict(actor, rows).to_pandas()
    if form == "json":
        answers = pd.DataFrame(records(rows.to_json(orient="records", lines=True).splitlines(), actor))
    else:
        style = {"sep": ";", "decimal": ",", "lineterminator": "\r\n"} if form == "german csv" else {}
        content = rows.to_csv(index=False, **style).encode("cp1252" if style else "utf-8-sig")
        answers = pd.read_csv(io.StringIO(streamed(content, actor)))
        assert answers.pop("error").isna().all()
    assert answers["operator Boost"].tolist() == rows["Boost"].tolist() and not answers["familiar"].all()
    pd.testing.assert_frame_equal(answers, expected, check_dtype=False, atol=0.01)


def test_a_bad_json_line_gets_an_error_and_changes_no_memory(monkeypatch):
    monkeypatch.setattr(lines, "LONGEST_LINE", 20_000)
    good = [{"Site": "a", ROOM: room, PRICE: 20} for room in (10, 30, 30)]
    bad = ["{broken", "[1, 2]", "[" * 9000, "x" * 50_000, {"Site": "a", ROOM: 20}, {ROOM: 20, PRICE: 20}]
    bad += [good[0] | {ROOM: value} for value in ([1, 2], "3 m", 10**400)] + [good[0] | {"Tariff": ["day", "day"]}]
    answers = records([good[0], *bad, "", *good[1:]])
    assert [answers[0], *answers[-2:]] == records(good) and answers[-1]["limited"]
    assert [own["error"].split(":")[0] for own in answers[1:-2]] == [f"line {n + 2}" for n in range(len(bad))]
    assert "lacks Price" in answers[5]["error"] and answers[-3]["Site"] == "a"


def test_a_bad_csv_line_gets_an_error_and_text_stays_text():
    header = f"Site,{ROOM},{PRICE},valve\n"
    text = header + '=1+1,20,20,7\na,20\n"a,20,20,7\n' + header + "a,Bad,20,?\n"
    answers = pd.read_csv(io.StringIO(streamed(text)), keep_default_na=False)
    assert answers["Site"].tolist() == ["'=1+1", "", "", "a"]
    assert answers["error"].str[:14].tolist() == ["", "line 3: has 2 ", "line 4: is not", ""]
    assert answers[f"operator {VALVE}"].tolist() == ["7.0", "", "", ""] and answers[VALVE][3]


def test_a_row_of_separators_gets_no_action():
    answers = pd.read_csv(io.StringIO(streamed(f"{ROOM},{PRICE}\n20,20\n,\n")))
    assert answers[VALVE].isna().tolist() == [False, True] and "only empty cells" in answers["error"][1]


def test_a_header_that_no_row_could_be_answered_by_is_refused():
    for header, said in ((f"{ROOM},Cost", "lacks Price"), ("Room [°F],Price", "convert it")):
        with pytest.raises(CoilError, match=said):
            streamed(f"{header}\n20,20\n")
    assert streamed("") == ""
    assert streamed("20,21\n", columns=(ROOM, PRICE)) == streamed(f"{ROOM}\t{PRICE}\n20\t21".encode("utf-16"))


def test_a_vector_comes_as_a_list_a_text_or_columns():
    actor = actor_of(Spec((Field("observations", 2),), ("u",), (-1.0,), (1.0,)))
    expected = pytest.approx(actor([15, 25])[0], abs=1e-4)
    rows = [{"obs": [15, 25]}, {"obs_0": 15, "obs_1": "25"}, {"state": "[15, 25]"}, {"obs": [1, 2, 3]}]
    assert [own.get("u") for own in records(rows, actor)] == [expected] * 3 + [None]


def test_rows_of_two_unnamed_machines_are_noticed(caplog):
    streamed(table(2).iloc[[0, 0, 1, 1]].to_csv(index=False), trained_on(table(200)))
    assert caplog.text.count("Two rows have one time") == 1


def test_the_command_answers_before_the_next_line_comes_and_imports_no_tensorflow():
    save_actor(ACTOR, Path("policy.npz"))
    code = "import sys; from coil_tf_cli.main import run; sys.exit(run(sys.argv[1:]) or 'tensorflow' in sys.modules)"
    command = [sys.executable, "-c", code, "predict", "policy.npz", "-"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        for row in ({ROOM: 10, PRICE: 20}, {}, {ROOM: 30, PRICE: 20}):
            process.stdin.write(json.dumps(row).encode() + b"\n")
            process.stdin.flush()
            assert (VALVE if row else "error") in json.loads(process.stdout.readline())
    assert process.returncode == 0
