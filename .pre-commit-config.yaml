# These are the static checks of .ci/run. But for Biome, they use the tools of the active environment, whose versions constraints.txt pins.
repos:
  - repo: local
    hooks:
      - {id: ruff, name: ruff check, entry: ruff check --fix --force-exclude, language: system, types: [python]}
      - {id: format, name: ruff format, entry: ruff format --force-exclude, language: system, types: [python]}
      - {id: mypy, name: mypy, entry: mypy, language: system, types: [python], pass_filenames: false}
      - {id: imports, name: import-linter, entry: lint-imports, language: system, types: [python], pass_filenames: false}
      - {id: page, name: biome, entry: "npx --yes @biomejs/biome@2.6.11 check --write --error-on-warnings", language: system, types_or: [javascript, css], pass_filenames: false}
