"""A command whose help lists its options under headings."""

from collections.abc import Mapping, Sequence
from typing import Any

import click

from coil_tf.base.options import flag


class GroupedCommand(click.Command):
    """`groups` has the names of the options under each heading. The last heading takes those that none names."""

    def __init__(self, *arguments: Any, groups: Mapping[str, Sequence[str]], **keywords: Any) -> None:
        super().__init__(*arguments, **keywords)
        self.groups = groups

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        options = (parameter for parameter in self.get_params(ctx) if isinstance(parameter, click.Option))
        records = {max(option.opts, key=len): record for option in options if (record := option.get_help_record(ctx))}
        sections = [[records.pop(flag(name)) for name in names] for names in self.groups.values()]
        sections[-1] += records.values()
        for heading, section in zip(self.groups, sections, strict=True):
            with formatter.section(heading):
                formatter.write_dl(section)
