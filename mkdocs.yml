site_name: fmct-jax
site_description: Which predictors matter when the response is a distribution, a matrix, a curve or a network
strict: true
use_directory_urls: false # so that site/index.html opens without a server
hooks: [scripts/site_hooks.py]
extra_css: [site.css]

theme:
  name: material
  font: false # the site loads nothing from elsewhere
  features: [navigation.sections, navigation.footer, content.code.copy]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - tables
  - toc: { permalink: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            show_labels: false
            show_if_no_docstring: true
            show_signature_annotations: false
            separate_signature: true
            line_length: 90
            merge_init_into_class: true
            docstring_section_style: list
            members: false
            docstring_options: { returns_multiple_items: false }

nav:
  - Start here:
      - Overview: index.md
      - start.md
      - glossary.md
      - sharp-bits.md
  - Worked studies:
      - studies/covariances.md
      - studies/daily-curves.md
      - studies/panel.md
      - studies/microbiome.md
      - studies/simulation.md
  - How-to guides:
      - analyze.md
      - command.md
      - dependence.md
      - experiments.md
      - curves.md
      - effects.md
      - entries.md
      - many.md
      - permanova.md
      - api.md
      - sweeps.md
      - extending.md
      - independence.md
  - Methods:
      - methods.md
      - calibration.md
      - performance.md
      - reproduction.md
  - API reference:
      - reference/tables.md
      - reference/tests.md
      - reference/methods.md
      - reference/spaces.md
      - reference/parts.md
      - reference/simulation.md
  - Look up:
      - spaces.md
      - inputs.md
      - changelog.md
      - code.md
