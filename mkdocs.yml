site_name: poquim
site_dir: build/site
strict: true
use_directory_urls: false
theme:
  name: material
  font: false
  features: [navigation.sections]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            separate_signature: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false
hooks: [tools/render_math.py]
markdown_extensions: [pymdownx.highlight, pymdownx.superfences]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - Learning: [tutorial.md, split-plot.md, trial.md]
  - How-to: [means.md, binary.md, counts.md, heritability.md, raters.md, reliability.md, schools.md, meta-analysis.md, small-areas.md, coming-from.md]
  - Reference: [api.md, command-line.md, formulas.md, limits.md, upgrading.md]
  - Background: [coverage.md, covariances.md, method.md, paper.md, speed.md, architecture.md]
