"""Write the schemas in this folder, and the tables of settings in docs/jobs.md, from the code.

`make schemas` runs it, and a test holds the two together. An argument names another root to write into.
"""

import json
import re
import sys
from pathlib import Path

from pydantic import BaseModel, create_model

from sleepbatch.job.section import Section

# Only here are the settings' descriptions read from the source. That would slow the start of every command.
Section.model_config["use_attribute_docstrings"] = True

from sleepbatch.analyses.registry import all_tables, settings_tables  # noqa: E402
from sleepbatch.job import settings  # noqa: E402

MANUAL = Path(__file__).parent.parent / "docs/jobs.md"
GENERATED = re.compile(r"(<!-- settings: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)


def job_schema() -> dict[str, object]:
    tables = {name: (table, table()) for name, table in settings_tables().items()}
    measuring = create_model("Measuring", __base__=settings.Measuring, **tables)
    return create_model("Job", __base__=settings.Job, measure=(measuring, {})).model_json_schema()


def schemas() -> dict[str, object]:
    return {f"{name}.json": table.describe() for name, table in all_tables().items()} | {
        "job.json": job_schema()
    }


def settings_table(section: type[BaseModel]) -> str:
    """A table within the section has no description, and gets a heading of its own."""
    rows = ["| Key | Default | Meaning |", "|---|---|---|"]
    for name, field in section.model_fields.items():
        if field.description:
            is_empty = field.default in (None, [], {}) or isinstance(field.default, BaseModel)
            default = (
                "required" if field.is_required() else "" if is_empty else f"`{json.dumps(field.default)}`"
            )
            meaning = " ".join(field.description.split()).replace("*", "`*`")
            rows.append(f"| `{field.alias or name}` | {default} | {meaning} |")
    return "\n".join(rows) + "\n"


def manual() -> str:
    def fill(match: re.Match[str]) -> str:
        if match[2] == "analyses":
            text = "\n".join(
                f"### measure.{name}\n\n{settings_table(table)}" for name, table in settings_tables().items()
            )
        else:
            text = settings_table(getattr(settings, match[2]))
        return f"{match[1]}\n{text}\n{match[3]}"

    return GENERATED.sub(fill, MANUAL.read_text("utf-8"))


if __name__ == "__main__":
    root = Path(sys.argv[1]) if sys.argv[1:] else MANUAL.parent.parent
    for name, schema in schemas().items():
        (root / "schemas" / name).write_text(json.dumps(schema, indent=1, ensure_ascii=False) + "\n", "utf-8")
    (root / "docs" / MANUAL.name).write_text(manual(), "utf-8")
