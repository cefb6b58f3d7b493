# Build the site with `mkdocs build -f docs/tools/mkdocs.yml`, or preview it with `mkdocs serve -f ...`.
site_name: anglejax
site_description: Bayesian analysis of rankings with angle-based models
docs_dir: ..
site_dir: ../../.site
exclude_docs: |
  /tools/*
  !/tools/site.css
hooks: [hooks.py]
watch: [../../README.md, ../../anglejax, ../../notebooks]
extra_css: [tools/site.css]
use_directory_urls: false

# Any broken link or anchor, and any page missing from the navigation, fails the build.
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # The site loads nothing from other hosts.
  features: [navigation.sections, navigation.footer, search.highlight, toc.follow]

markdown_extensions:
  - tables
  - toc: { permalink: true, toc_depth: 4 }
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true }

plugins:
  - search:
      separator: '[\s\-,:!=\[\]()"/]+|\.(?!\d)'
  - mkdocstrings:
      handlers:
        python:
          paths: [../..]
          options:
            docstring_style: google
            docstring_section_style: list
            docstring_options: { warn_missing_types: false, returns_multiple_items: false, returns_named_value: false }
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            separate_signature: true
            show_bases: false
            show_root_full_path: true
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - The model: model.md
  - Guides:
      - A survey: guides/survey.md
      - An election: guides/election.md
      - A leaderboard: guides/leaderboard.md
  - Input:
      - data.md
      - files.md
      - cli.md
  - Analysis:
      - methods.md
      - results.md
      - uncertainty.md
      - clusters.md
      - genes.md
      - polarization.md
      - pairs.md
      - regression.md
      - individuals.md
      - plots.md
      - numpyro.md
      - batching.md
  - Notebooks:
      - notebooks/01_first_analysis.md
      - notebooks/02_normalizers.md
      - notebooks/03_simulations.md
      - notebooks/04_applications.md
      - notebooks/05_batches_and_numpyro.md
      - notebooks/06_your_own_model.md
      - notebooks/07_individual_scores.md
      - notebooks/08_genes.md
  - Reference:
      - api.md
      - mathematics.md
      - performance.md
      - references.md
      - architecture.md
      - manual.md
