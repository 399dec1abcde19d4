import html.parser
import json
import logging
import os
import shlex
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import linear_arrays, linear_dataset, python, quick_run, same_weights

import coil_tf
from coil_tf.reports.explanation import read_explanation

ROOM, OUTSIDE, VALVE = "Room <b>[°C]", "Outside [°C]", 'Valve "$x$" [%]'
DAYS = 20


class Page(html.parser.HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.texts = set(), [], {}
        self.feed(Path(path).read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, text):
        if text.strip():
            self.texts.setdefault(self.lasttag, []).append(text)


def test_the_page_stands_alone_and_its_command_repeats_the_run(cli):
    linear_dataset(observation_size=3, low=[-2], high=[2], env="Pendulum-v1").save("my data; $x")
    cli(
        "train",
        "my data; $x",
        "--out",
        "run",
        "--no-normalize",
        "--recipe",
        "curriculum",
        "--eval-every",
        3,
        "--stage-steps",
        5,
        "--finish-steps",
        5,
    )
    page = Page("run/report.html")
    assert page.texts["p"][0].startswith("Verdict: ") and any("The data's mean is" in p for p in page.texts["p"])
    assert any("trained on those shown" in p for p in page.texts["p"])
    assert len(page.links) == 5 and all(link.startswith("data:image/png") for link in page.links)
    cli(*shlex.split(page.texts["pre"][0])[1:], "--out", "again")
    assert same_weights(coil_tf.load_run("run"), coil_tf.load_run("again"))


def test_runs_are_compared_and_their_names_stay_text(cli):
    dataset = linear_dataset()
    dataset.name = "<script>alert(1)</script>"
    names = ["<b>$\\oops$", "_plain"]
    quick_run(dataset, names[0])
    quick_run(dataset, names[1], method="bc", steps=10)
    page = Page(cli.json("report", *names)["path"])
    assert not {"script", "b"} & page.tags and dataset.name in page.texts["td"] and names[0] in page.texts["th"]
    assert [text.get_text() for text in coil_tf.plots(*names)["Loss"].axes[0].get_legend().get_texts()] == names


def test_the_plots_show_the_runs_own_figures(pendulum_run):
    figures, stages = coil_tf.plots(pendulum_run), pendulum_run.stages
    assert all(figure.axes[0].get_xlabel() and figure.axes[0].get_ylabel() for figure in figures.values())
    assert list(figures["Return threshold"].axes[0].lines[0].get_ydata()) == [stage["threshold"] for stage in stages]
    points = figures["What it learned from"].axes[0].collections[1]
    assert dict(zip(points.get_offsets()[:, 0], points.get_array(), strict=True)) == {
        e: s["stage"] for s in stages for e in s["picked"]
    }


def test_a_report_never_replaces_another_file(cli, pendulum_run):
    Path("thesis.html").write_text("mine")
    assert "not a report" in cli.refuses("report", pendulum_run.path, "--out", "thesis.html")


def plant_log():
    """The valve opens as the room cools, and the boost comes on in the cold. Ben leaves the valve half open."""
    random, count = np.random.default_rng(0), DAYS * 24
    room, outside = random.normal(20, 1, count), random.normal(5, 5, count)
    by_ann = (np.arange(count) + 2) // 24 % 2 == 0  # the shifts change at 22:00
    frame = pd.DataFrame({"Time": pd.date_range("2025-10-01", periods=count, freq="h"), ROOM: room, OUTSIDE: outside})
    frame["Operator"], frame["Spare"] = np.where(by_ann, "Ann", "<i>Ben"), 1.0
    frame[VALVE], frame["Boost"] = np.where(by_ann, 50 - 10 * (room - 20), 50), np.where(outside < 5, "ON", "OFF")
    frame["Cost"] = np.where(by_ann, 1, 2) + random.uniform(0, 0.1, count)
    frame.loc[5::20, ROOM] = np.nan
    return frame


@pytest.fixture(scope="module")
def plant(tmp_path_factory):
    """A run whose dataset is gone, with its page."""
    dataset = coil_tf.Dataset.from_dataframe(plant_log(), action=[VALVE, "Boost"])
    options = {"method": "bc", "top": 0.4, "steps": 400, "holdout": 0.3, "hidden": (32,), "learning_rate": 0.01}
    run = quick_run(dataset, tmp_path_factory.mktemp("plant") / "run", **options)
    shutil.rmtree(dataset.path)
    coil_tf.report(run)
    return run


def test_the_verdict_comes_first_and_the_internals_last(plant):
    text, page = (plant.path / "report.html").read_text(), Page(plant.path / "report.html")
    estimate = "Estimated cost" if plant.estimate else "no estimate"
    order = ["Verdict: ", estimate, "beside the operator", "What drives", "What it learned from", "not cover"]
    order += ["never change", "coil-tf train", "<details><summary>Training internals", "<img", "--seed"]
    places = [text.index(words) for words in order]
    assert places == sorted(places) and "best 1%" not in text and "trained on those shown" not in text
    assert "<b>" not in text and "<i>Ben" not in text
    assert {VALVE, "Boost"} <= set(page.texts["figcaption"]) and "<i>Ben" in page.texts["th"]
    assert {f"{ROOM} (input)", f"{ROOM} (controlled reading)"} & set(page.texts["figcaption"])
    assert {"ON", "OFF"} <= set(page.texts["span"])


def test_the_traces_are_the_log_and_the_policy_on_held_out_days(plant):
    traces = read_explanation(plant.path)["traces"]
    assert traces[0]["return"] > traces[1]["return"] > traces[2]["return"]
    assert not any(trace["standing"] for trace in traces)  # cloning has not told skill from luck
    for trace in traces:
        day = plant_log().ffill().iloc[24 * trace["episode"] :][:24]
        valve, boost = trace["actions"].values()
        assert trace["episode"] in plant.episodes["held_out"] and trace["start"] == day["Time"].iloc[0].isoformat()
        assert trace["times"] == [f"{time:%a %H:%M}" for time in day["Time"].iloc[[0, 12, 23]]]
        assert valve["logged"] == pytest.approx(list(day[VALVE]), abs=1e-3)
        assert valve["policy"] == pytest.approx(list(plant.actor(day)[:, 0]), abs=1e-3)
        assert [boost["labels"][int(index)] for index in boost["logged"]] == list(day["Boost"])


def test_the_drivers_and_origins_are_those_of_the_log(plant):
    explanation = read_explanation(plant.path)
    valve, boost = (own[0] for own in explanation["drivers"].values())
    assert (valve["input"], valve["way"]) == (ROOM, -1) and 8 < valve["effect"] < 14
    assert (boost["input"], boost["way"], boost["label"]) == (OUTSIDE, 1, "OFF")
    (ben, ann), weeks = (origin["groups"] for origin in explanation["origins"])
    assert (ann["name"], ann["episodes"], ben["cloned"]) == ("Ann", 10, 0) and ann["cloned"]
    assert (weeks[0]["name"], [week["episodes"] for week in weeks]) == ("2025-10-01 to 2025-10-07", [7, 7, 6])


def test_a_table_labels_its_episodes_and_older_datasets_lack_the_labels():
    dataset = coil_tf.Dataset.from_dataframe(plant_log(), action=[VALVE, "Boost"]).save("data")
    assert dataset.in_charge == {"Operator": ["Ann", "<i>Ben"] * 10} and dataset.spec.habits["bridged_share"] == 0.05
    manifest = json.loads(Path("data/manifest.json").read_text())
    del manifest["start_times"], manifest["in_charge"], manifest["spec"]["habits"]["bridged_share"]
    Path("data/manifest.json").write_text(json.dumps(manifest))
    merged = coil_tf.Dataset.merge([coil_tf.Dataset("data"), dataset])
    assert merged.start_times is None and merged.in_charge["Operator"][DAYS - 1 : DAYS + 1] == ["", "Ann"]
    assert merged.spec.habits["bridged_share"] == 0.025
    assert coil_tf.Dataset.merge([dataset, dataset]).start_times[DAYS] == "2025-10-01T00:00:00"


def test_the_command_names_the_users_file_and_every_warning_is_kept(cli):
    plant_log().to_csv("my log.csv", index=False)
    reading = ["--action", "Valve*,Boost", "--episode-every", "12h"]
    said = cli("train", "my log.csv", *reading, "--out", "run", "--method", "bc", "--steps", 5).err.splitlines()
    warnings, page = [line[9:] for line in said if line.startswith("Warning: ")], Page("run/report.html")
    assert warnings and set(warnings) <= set(page.texts["li"])
    words = shlex.split(page.texts["pre"][0])
    assert words[2] == str(Path("my log.csv").absolute()) and set(reading) <= set(words)


def test_warnings_of_training_and_of_what_follows_are_kept(monkeypatch):
    warn = logging.getLogger("coil_tf.anywhere").warning
    monkeypatch.setattr("coil_tf.training.ensure_exported", lambda run: warn("Afterwards."))
    run = coil_tf.train(linear_dataset(), method="bc", steps=10, callbacks=[lambda progress: warn("Meanwhile.")])
    assert {"Meanwhile.", "Afterwards."} <= set(Page(run.path / "report.html").texts["li"])


def test_listening_does_not_silence_a_program_without_logging():
    code = "import logging; from coil_tf.reports.heard import listening\n"
    code += "with listening(), listening(): logging.getLogger('coil_tf.x').warning('Mind.')"
    assert python(code).stderr == "Mind.\n"


def test_the_explanation_is_bounded_whatever_the_log():
    arrays = linear_arrays(episodes=2, length=2000, observation_size=100, low=[-1] * 30, high=[1] * 30)
    run = quick_run(coil_tf.Dataset.from_arrays(**arrays | {"rewards": None}), method="bc", steps=5, history=2)
    assert (run.path / "explanation.json").stat().st_size < 200_000
    assert "This page has the first 24 of 30 actions." in Page(coil_tf.report(run)).texts["p"]


def test_a_run_of_an_earlier_release_gets_a_page_beside_a_new_one(plant):
    old = Path(__file__).with_name("stored") / "version-2" / "plant" / "run"
    texts = Page(coil_tf.report(old, plant, out="both.html")).texts
    assert sum("train again" in text for text in texts["p"]) == 2 and len(texts["pre"]) == 2


MEASURE = """<iframe src="report.html" width="360"></iframe><iframe src="report.html" width="1200"></iframe>
<script>const views = [...document.querySelectorAll("iframe")];
onload = () => document.body.textContent = JSON.stringify(views.map(frame => {
  const page = frame.contentDocument, all = name => [...page.querySelectorAll(name)];
  const folded = all("img").every(image => !image.checkVisibility());
  all("details").forEach(details => details.open = true);
  return {
    folded,
    fits: page.documentElement.scrollWidth <= page.documentElement.clientWidth,
    drawn: all("path").every(path => path.getBoundingClientRect().width > 150) && all("img").every(i => i.naturalWidth),
    rows: new Set(all(".episodes > div").map(card => card.offsetTop)).size,
  };
}))</script>"""


@pytest.mark.skipif(not shutil.which("chromium"), reason="there is no chromium on PATH")
def test_the_page_fits_a_phone_and_a_desktop_in_a_browser(plant):
    shutil.copy(plant.path / "report.html", ".")
    Path("measure.html").write_text(MEASURE)
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync"
    flags += " --disable-component-update --allow-file-access-from-files --dump-dom"
    flags += " --no-sandbox" if hasattr(os, "geteuid") and os.geteuid() == 0 else ""
    command = ["chromium", *flags.split(), f"--user-data-dir={Path('profile').absolute()}"]
    command += ["--host-resolver-rules=MAP * ~NOTFOUND", Path("measure.html").absolute().as_uri()]
    shown = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    measured = json.loads(shown.split("<body>")[1].split("</body>")[0])
    assert measured == [{"folded": True, "fits": True, "drawn": True, "rows": rows} for rows in (3, 1)]
