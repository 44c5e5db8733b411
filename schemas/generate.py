"""Write the schemas in this folder from the code.

`make schemas` runs it, and a test holds the two together.
"""

import json
from pathlib import Path

from sleepbatch.job.settings import Job
from sleepbatch.nightly.registry import all_tables


def schemas() -> dict[str, object]:
    return {f"{name}.json": table.describe() for name, table in all_tables().items()} | {
        "job.json": Job.model_json_schema()
    }


if __name__ == "__main__":
    for name, schema in schemas().items():
        Path(__file__).with_name(name).write_text(
            json.dumps(schema, indent=1, ensure_ascii=False) + "\n", "utf-8"
        )
