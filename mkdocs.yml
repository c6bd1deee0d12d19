site_name: torchdp
site_description: Clustering for PyTorch that finds the number of clusters by itself
site_dir: build/site
use_directory_urls: false # so that the pages also open from disk

hooks: [docs/hooks.py] # adds the README, the examples and the reference
exclude_docs: |
  *.py
  __pycache__/
watch: [README.md, CHANGELOG.md, CONTRIBUTING.md, examples, torchdp]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # nothing is fetched from another host
  features: [content.code.copy, navigation.footer, navigation.sections]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}} # as GitHub does

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            extensions: [docs/hooks.py:GroupedParameters]
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Guides:
      - guides/topics.md
      - guides/pseudo-labels.md
      - guides/cleaning.md
      - guides/large-data.md
      - guides/migrating.md
      - choosing.md
  - Methods:
      - stclu.md
      - steering.md
      - batch.md
      - dpc.md
      - ldps.md
      - gmeans.md
      - kmeans.md
      - dlcc.md
      - depth.md
      - neighbors.md
      - curation.md
  - Around a fit:
      - results.md
      - explore.md
      - metrics.md
      - scores.md
      - gpu.md
      - distributed.md
      - robustness.md
      - estimators.md
      - plots.md
      - saving.md
      - cli.md
  - Figures:
      - benchmarks.md
      - papers.md
  - Reference:
      - api.md
      - reference/functions.md
      - reference/classes.md
      - reference/nn.md
      - reference/scores.md
      - reference/estimators.md
      - reference/plot.md
      - examples.md
  - Developers:
      - architecture.md
      - contributing.md
      - changelog.md
