import html.parser
import shlex
from pathlib import Path

from helpers import linear_dataset, quick_run, same_weights

import coil_tf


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
        "--eval-every",
        3,
        "--stage-steps",
        5,
        "--finish-steps",
        5,
    )
    page = Page("run/report.html")
    assert page.texts["p"][0].startswith("Return ") and "The data's mean is" in page.texts["p"][0]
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
