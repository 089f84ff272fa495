site_name: dglasso-jax
site_description: Two sparse graphs from a noisy time series, in JAX
site_dir: build/site
strict: true
use_directory_urls: false # so that the site also opens from a folder

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # so that a page fetches nothing
  features: [content.code.copy, navigation.footer, navigation.sections]

markdown_extensions:
  - admonition
  - md_in_html
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            filters: ["!^_"]
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - index.md
  - choosing.md
  - Tutorials:
      - tutorials/1-table.md
      - tutorials/2-groups.md
      - tutorials/3-jax.md
      - tutorials/4-research.md
  - Guides:
      - input.md
      - tables.md
      - subjects.md
      - hidden.md
      - questions.md
      - command.md
      - jax.md
      - extending.md
      - robustness.md
      - migration.md
  - Methods:
      - selection.md
      - method.md
      - references.md
  - Measurements:
      - accuracy.md
      - speed.md
      - paper.md
  - API:
      - api/tables.md
      - api/estimation.md
      - api/inference.md
      - api/plots.md
      - api/experiments.md
  - Development:
      - architecture.md
