"""Parse the YAML or JSON text of a spec, and edit single values in it."""
