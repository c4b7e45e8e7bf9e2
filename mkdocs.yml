site_name: tbjax
site_description: Differentiable tuberculosis models in JAX
strict: true
validation:
  omitted_files: warn
  anchors: warn
exclude_docs: |
  hooks.py
  __pycache__/
hooks: [docs/hooks.py]
extra_css: [style.css]

theme:
  name: material
  font: false  # the site loads nothing from elsewhere
  palette:
    primary: teal
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_overloads: false
            separate_signature: true
            merge_init_into_class: true
            line_length: 80
            members_order: source
            filters: ["!^_", "!^tree_"]

nav:
  - Overview: index.md
  - Tutorial: tutorial.md
  - How to:
      - Fit your own data: howto-own-data.md
      - Fit your own model: howto-own-model.md
      - Plan a study: howto-study.md
      - Find a backward bifurcation: howto-backward-bifurcation.md
      - Go from WHO's files to a funding plan: howto-decision.md
      - Use tbjax with the rest of JAX: howto-jax.md
      - Write up a model: howto-paper.md
      - Run on GPUs and clusters: devices.md
  - Explanation:
      - writing-models.md
      - equations.md
      - groups.md
      - simulating.md
      - chance.md
      - analysis.md
      - formulas.md
      - sensitivity.md
      - continuation.md
      - fitting.md
      - fitting-studies.md
      - country.md
      - country-studies.md
      - policy.md
      - control.md
      - costs.md
      - funding.md
      - figures.md
      - performance.md
      - architecture.md
  - Reference:
      - Python:
          - reference/defining.md
          - reference/solving.md
          - reference/equilibria.md
          - reference/formulas.md
          - reference/sensitivity.md
          - reference/continuation.md
          - reference/data.md
          - reference/fitting.md
          - reference/policy.md
          - reference/exchange.md
          - reference/plots.md
          - reference/models.md
          - reference/errors.md
          - reference/types.md
      - models.md
      - model-files.md
      - exchange.md
      - data.md
      - fit-command.md
