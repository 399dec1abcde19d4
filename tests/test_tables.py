"""Tables as people type and save them."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import writers
from helpers import contents

import coil_tf
from coil_tf import CoilError
from coil_tf.logs.log import End

CLEAN = """episode,obs_0,obs_1,action,reward,done
0,0.5,1234.5,0.25,1,0
0,-1.5,2,0.75,2,1
1,2.5,3,-0.25,3,0
1,3.5,4,0.5,4,0
1,4.5,5,0.125,5,1
"""
HEADER, *ROWS = CLEAN.splitlines()
EXPECTED = [
    [[[0.5, 1234.5], [-1.5, 2]], [[0.25], [0.75]], [1, 2]],
    [[[2.5, 3], [3.5, 4], [4.5, 5]], [[-0.25], [0.5], [0.125]], [3, 4, 5]],
]


def read(text, **options):
    Path("log.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    return coil_tf.convert("log.csv", out="data", overwrite=True, **options)


def lines(header, rows):
    return "\n".join([header, *rows]) + "\n"


def flags(no, yes):
    return lines(HEADER, (row[:-1] + (no, yes)[int(row[-1])] for row in ROWS))


def with_column(name, values, first=False, text=CLEAN):
    pairs = zip(text.splitlines(), [name, *values], strict=True)
    return "\n".join(f"{cell},{line}" if first else f"{line},{cell}" for line, cell in pairs)


def without(*names):
    return pd.read_csv(pd.io.common.StringIO(CLEAN)).drop(columns=list(names)).to_csv(index=False)


GERMAN = CLEAN.replace(",", ";").replace(".", ",")
SAME = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "windows code page": with_column("Prüfer", "äöüßé").encode("cp1252"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1234", "1.234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "quoted decimal commas": re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', CLEAN),
    "sep line": "sep=|\n" + CLEAN.replace(",", "|"),
    "aligned with spaces": CLEAN.replace(",", "   "),
    "savetxt header": "# " + CLEAN.replace(",", " "),
    "space after commas": CLEAN.replace(",", ", "),
    "title": "Pump log, March 2024,,,,\nExported by: me\n\n" + CLEAN,
    "units row": lines(HEADER, ["-,m,m/s,N,EUR,-", *ROWS]),
    "blank rows and comments": lines(HEADER, [ROWS[0], "", ",,,,,", "  ", "# calibrated here", *ROWS[1:], ""]),
    "totals": CLEAN + "Total,9.5,1248.5,1.375,15,1\n",
    "pasted in a fence": f"```csv\n{CLEAN}```\n",
    "accountants' negatives": CLEAN.replace("-1.5", "(1.5)").replace("-0.25", "0.25-"),
    "joined files": lines(HEADER, [*ROWS[:2], HEADER, *ROWS[2:]]),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "typographic minus": CLEAN.replace("-", "−"),
    "spelled out": lines("Episode ID,Obs[0],Obs[1],Action,Reward (EUR),isDone", ROWS),
    "plain column names": with_column("", range(5), True, lines("trial,angle,speed,action,reward,done", ROWS)),
    "time column": with_column("time", np.arange(5) / 10, text=lines("trial,angle,speed,action,reward,done", ROWS)),
    "next observations": with_column("next_obs_0", range(5)),
    "TRUE": flags("FALSE", "TRUE"),
    "yes": flags("no", "Yes"),
    "1.0": flags("0.0", "1.0"),
    "ends ticked": flags("", "x"),
    "flags alone": without("episode"),
    "ids alone": without("done"),
    "counter alone": with_column("step", [1, 2, 1, 2, 3], text=without("episode", "done")),
    "ids in merged cells": lines(HEADER, (row if i in (0, 2) else row[1:] for i, row in enumerate(ROWS))),
    "interleaved": lines(HEADER, (ROWS[i] for i in (0, 2, 3, 1, 4))),
    "parallel environments": lines(HEADER.replace("episode", "env_id"), (ROWS[i] for i in (0, 2, 3, 1, 4))),
    "one id used twice": lines(HEADER, ("7" + row[1:] for row in ROWS)),
    "shuffled with a counter": with_column(
        "step", [1, 2, 0, 0, 1], text=lines(HEADER, (ROWS[i] for i in (1, 4, 0, 2, 3)))
    ),
    "closing rows": lines(HEADER, [*ROWS[:2], "0,9,9,,,", *ROWS[2:], "1,9,9,,,"]),
    "closing rows without ids": without("episode").replace(",2,1\n", ",2,1\n9,9,,,\n"),
    **{
        f"vector {form}": lines(
            "episode,obs,action,reward,done", (re.sub(r",(.*?),(.*?),", f',"{form}",', row, count=1) for row in ROWS)
        )
        for form in (
            r"[\1, \2]",
            r"[ \1\n  \2]",
            r"(\1,\2)",
            r"\1;\2",
            r"array([\1, \2], dtype=float32)",
            r"[np.float64(\1), np.float64(\2)]",
        )
    },
}


@pytest.mark.parametrize("name", SAME)
def test_it_reads_as_the_clean_file_does(name):
    assert contents(read(SAME[name])) == EXPECTED


def with_cell(column, cell):
    row = ROWS[3].split(",")
    row[HEADER.split(",").index(column)] = cell
    return "A title\n" + lines(HEADER, [*ROWS[:3], "", ",".join(row), ROWS[4]])


@pytest.mark.parametrize("cell", ["3 m", "1.2.3", '"3,5"'])
@pytest.mark.parametrize("column", ["obs_0", "action", "reward"])
def test_a_misspelled_number_is_refused_by_line_and_column(cli, column, cell):
    Path("log.csv").write_text(with_cell(column, cell))
    assert f"log.csv: line 7, column {column} is" in cli.refuses("convert", "auto", "log.csv")


@pytest.mark.parametrize("cell", ["nan", "", "inf", "1e39", "n/a", "#DIV/0!"])
@pytest.mark.parametrize("part, column", [(0, "obs_0"), (1, "action"), (2, "reward")])
def test_a_missing_number_is_bridged_and_named_by_line_and_column(part, column, cell):
    dataset = read(with_cell(column, cell))
    assert np.ravel(contents(dataset)[1][part][1])[0] == np.ravel(EXPECTED[1][part][0])[0]
    assert re.search(f"in {column}.* at line 7", Path("data/manifest.json").read_text())


@pytest.mark.parametrize(
    "text, message",
    [
        (without("episode", "done"), "--episode, --done or --step"),
        (CLEAN.replace("action", "torque"), "with --action"),
        (with_column("Reward", range(5)), "could be the reward; name one with --reward"),
        (with_column("obs_0", range(5)), "2 different columns called obs_0"),
        ("episode;obs;action;reward\n0;1,234;2,500;1\n0;5,678;1,125;1\n", "--decimal"),
        (lines(HEADER, [*ROWS, "1,2,3,4,5,6,7"]), "line 7 has 7 cells"),
        (lines(HEADER, [*ROWS, "2;2;3;4;5;1"]), "line 7, column action is empty"),
        (flags("0", "2"), "not a flag"),
        (lines(HEADER, reversed(ROWS)), "sort the rows"),
        (HEADER, "no rows"),
        ('episode,obs,action,reward\n0,"[1, 2]",0.5,1\n0,"[1, 2, 3]",0.5,1\n', "3 values where others have 2"),
        ('episode,obs,action,reward\n0,"[1 2 ... 8 9]",0.5,1\n', "write it out in full"),
    ],
)
def test_what_is_ambiguous_or_broken_is_refused(text, message):
    with pytest.raises(CoilError, match=re.escape(message)):
        read(text)


def test_a_file_without_a_header_asks_for_names_and_then_keeps_its_first_row():
    np.savetxt("plain.txt", [[0.5, 1.5, 0.25, 1, 0], [2.5, 3.5, 0.75, 2, 1]], fmt="%.8f", delimiter=",")
    with pytest.raises(CoilError, match="--columns obs_0,obs_1,action,reward,done"):
        coil_tf.convert("plain.txt")
    dataset = coil_tf.convert("plain.txt", columns="obs_0,obs_1,action,reward,done")
    assert contents(dataset) == [[[[0.5, 1.5], [2.5, 3.5]], [[0.25], [0.75]], [1, 2]]]


def test_options_name_columns_and_the_rest_is_listed():
    text = with_column("noise", range(5), text=lines("batch,q10,q2,valve,gain,stop", ROWS))
    dataset = read(text, episode="batch", observation="q*", action="valve", reward="gain", done="stop")
    assert [field.name for field in dataset.spec.fields] == ["q2", "q10"]
    assert "Columns left out: noise." in dataset.notes and dataset.returns.tolist() == [3, 12]


def test_how_episodes_end_is_kept():
    text = with_column("truncated", [0, 0, 1, 0, 0], text=without("episode").replace("done", "terminated"))
    assert read(text[: text.rindex("\n")]).ends.tolist() == [End.TERMINATED, End.TRUNCATED, End.CUT_SHORT]


def test_an_untidy_line_late_in_a_long_file_loses_no_row():
    episodes = writers.random_episodes([500] * 150)
    text = writers.frame(episodes).to_csv(index=False).splitlines()
    text.insert(70_000, "# paused")
    assert contents(read("\n".join(text))) == writers.expected(episodes)
    text[72_000] = text[72_000].replace(",", ",x", 1)
    with pytest.raises(CoilError, match="line 72001, column obs_0"):
        read("\n".join(text))


@pytest.mark.parametrize("ids, lengths", [([[0, 1], [0, 1]], [1, 1, 1, 1]), ([[0, 1], [1, 2]], [1, 2, 1])])
def test_ids_run_on_across_files_unless_each_starts_anew(ids, lengths):
    Path("logs").mkdir()
    for index, own in enumerate(ids):
        Path(f"logs/{index}.csv").write_text(lines("episode,obs,action,reward", (f"{i},1.5,0.5,1" for i in own)))
    assert coil_tf.convert("logs").lengths.tolist() == lengths


def test_a_workbook_with_two_logs_asks_which():
    table = pd.read_csv(pd.io.common.StringIO(CLEAN))
    with pd.ExcelWriter("log.xlsx") as book:
        pd.DataFrame({"About": ["Pump"]}).to_excel(book, sheet_name="Notes")
        for sheet in ("May", "June"):
            table.to_excel(book, sheet_name=sheet, index=False, startrow=2, startcol=1)
    with pytest.raises(CoilError, match="May, June; pass --sheet"):
        coil_tf.convert("log.xlsx")
    assert contents(coil_tf.convert("log.xlsx", sheet="June")) == EXPECTED
    assert contents(coil_tf.convert("log.xlsx", sheet="*")) == EXPECTED * 2


def test_json_with_nested_observations_and_steps():
    episodes = [
        {
            "steps": [
                {"obs": {"x": o[0], "y": [o[1]]}, "action": a, "reward": r} for o, a, r in zip(*episode, strict=True)
            ]
        }
        for episode in EXPECTED
    ]
    assert contents(read("\n".join(map(json.dumps, episodes)))) == EXPECTED


def test_a_score_stands_in_for_rewards():
    bare = without("reward")
    assert read(with_column("score", [7, 7, 9, 9, 9], text=bare)).returns.tolist() == [7, 9]
    assert read(with_column("grade", ["", 7, 9, "", ""], text=bare), score="grade").returns.tolist() == [7, 9]
    for side in ("episode;score\n1;9,5\n0;7\n", "7\n9.5\n", "score\n7\n9.5\n"):
        Path("scores.csv").write_text(side)
        assert read(bare, scores_file="scores.csv").returns.tolist() == [7, 9.5]
    Path("scores.csv").write_text("episode,score\n0,7\n")
    with pytest.raises(CoilError, match="scores.csv: has no score for the episodes 1"):
        read(bare, scores_file="scores.csv")
    with pytest.raises(CoilError, match="changes within an episode"):
        read(with_column("score", range(5), text=bare))


def test_a_log_without_rewards_or_scores_converts(cli):
    Path("log.csv").write_text(without("reward"))
    summary = cli.json("inspect", "log.csv")
    assert (summary["episodes"], summary["steps"], summary["mean_return"]) == (2, 5, None)


def test_a_stray_byte_does_not_garble_the_other_names():
    text = with_column("comment", "abcd?", text=lines("episode,Höhe,Größe,action,reward,done", ROWS))
    dataset = read(text.encode().replace(b"?", b"\xe9"))
    assert [field.name for field in dataset.spec.fields] == ["Höhe", "Größe"] and contents(dataset) == EXPECTED


@pytest.mark.parametrize(
    "name, cells, reason",
    [
        ("x", ["about 0.5", "0.6", "0.7", "0.8"], "x holds 'about 0.5' among its numbers"),
        ("x", ["warm", "cold", "warm", "cold"], "(x: words)"),
        ("next_x", ["0.5", "0.6", "0.7", "0.8"], "(next_x: belongs to another step)"),
    ],
)
def test_a_table_with_no_input_left_says_why(name, cells, reason):
    rows = [f"{row // 2},{cell},0.{row + 1},{row}" for row, cell in enumerate(cells)]
    with pytest.raises(CoilError, match=re.escape(reason)):
        read(lines(f"episode,{name},action,reward", rows))
