"""The JSON Schema of a spec, for editors. `python -m netlmi.spec.schema` prints schema.json."""

import json

from netlmi.spec.keys import SPEC


def render_schema() -> str:
    """Generate the JSON Schema from the validator's key definitions."""
    header = {"$schema": "http://json-schema.org/draft-07/schema#", "title": "netlmi spec"}
    return json.dumps(header | SPEC.schema, indent=2) + "\n"


if __name__ == "__main__":
    print(render_schema(), end="")
