# ./run mkdocs build --strict    writes the manual to site/, and fails on a broken link or anchor
site_name: msfem-dolfinx
site_description: Multiscale finite elements for high-contrast reaction-diffusion, on FEniCSx
use_directory_urls: false  # so that site/index.html also opens from the disk
exclude_docs: |
  /images/*.py
  __pycache__/

nav:
  - Overview: index.md
  - install.md
  - routes.md
  - Tutorials:
      - tutorials/allen-cahn.md
      - tutorials/pumping-test.md
      - tutorials/calibration.md
      - tutorials/unconfined-aquifer.md
      - tutorials/effective-conductivity.md
  - Stating a problem:
      - case-file.md
      - files.md
      - wells-and-heat.md
      - nonlinear.md
      - fields.md
      - upscaling.md
  - Solving it:
      - accuracy.md
      - time-steps.md
      - choosing-a-space.md
      - deim.md
      - online.md
      - reduced-models.md
      - long-runs.md
  - Reference:
      - api.md
      - reference.md
      - formats.md
  - Background:
      - method.md
      - performance.md
      - paper.md
      - architecture.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

markdown_extensions:
  - tables
  - toc: { permalink: true }
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences

extra_css:
  - https://cdn.jsdelivr.net/npm/katex@0.16.22/dist/katex.min.css
  - assets/manual.css
extra_javascript:
  - https://cdn.jsdelivr.net/npm/katex@0.16.22/dist/katex.min.js
  - assets/mathematics.js

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            allow_inspection: false  # the sources are read, so the build needs no MPI
            docstring_options: { warn_missing_types: false }
            docstring_section_style: list
            heading_level: 3
            members: false
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false
