site_name: rbpc
site_description: Reduced-basis acceleration for sequences of linear systems in PETSc
use_directory_urls: false  # So that site/index.html opens from the disk.

nav:
  - index.md
  - Tutorials:
      - tutorials/sweep.md
      - tutorials/time-loop.md
      - tutorials/design.md
      - tutorials/uncertainty.md
      - tutorials/cavity.md
  - Guides:
      - install.md
      - choosing.md
      - nonlinear.md
      - replay.md
      - affine.md
      - firedrake.md
      - outputs.md
      - hosts.md
      - clusters.md
      - troubleshooting.md
  - Reference:
      - options.md
      - api.md
      - docstrings.md
      - file-format.md
  - Background:
      - benchmarks.md
      - method.md
      - smoother.md
      - paper.md
      - architecture.md

theme:
  name: readthedocs
  highlightjs: false  # It would come from the network; Pygments colours the code instead.

markdown_extensions:
  - pymdownx.highlight:
      noclasses: true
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
            allow_inspection: false  # Read the source: importing it would start PETSc.
            filters: public
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_source: false

# With --strict, each of these fails the build.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
