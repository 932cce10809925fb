site_name: jaxsurv
site_description: Survival analysis on JAX
site_dir: build/site
strict: true
use_directory_urls: false  # so that the pages open straight from disk
hooks: [docs/site_hooks.py]
exclude_docs: |
  *.py
  __pycache__/

theme:
  name: material
  font: false  # the site fetches nothing from the network
  features: [navigation.sections, navigation.footer, content.code.copy]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/family_signatures.py]
            merge_init_into_class: true
            docstring_style: google
            docstring_section_style: list
            filters: ["!^_"]
            members_order: source
            separate_signature: true
            line_length: 80
            show_bases: false  # most base classes are private
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - tutorial.md
  - switching.md
  - Models:
      - outcomes.md
      - curves.md
      - regression.md
      - prediction.md
      - cox.md
      - distributions.md
      - flexible.md
      - competing-risks.md
      - frailty.md
      - custom-models.md
      - resampling.md
  - Working with them:
      - combinations.md
      - judging.md
      - plots.md
      - saving.md
      - scale.md
      - command-line.md
  - Reference:
      - Overview: reference/index.md
      - reference/parametric.md
      - reference/cox.md
      - reference/curves.md
      - reference/states.md
      - reference/judging.md
      - reference/resampling.md
      - reference/distributions.md
      - reference/likelihoods.md
      - reference/data.md
      - reference/plots.md
  - About:
      - performance.md
      - validation.md
      - architecture.md
