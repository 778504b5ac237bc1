site_name: jaxrom
nav:
  - index.md
  - su2.md
  - openfoam.md
  - anuga.md
  - campaigns.md
  - viewer.md
  - tutorial.md
  - gallery.md
  - method.md
  - settings.md
  - own-equation.md
  - schemes.md
  - shapes.md
  - own-solver.md
  - snapshots.md
  - meshes.md
  - in-time.md
  - gradients.md
  - uncertainty.md
  - devices.md
  - cli.md
  - file-format.md
  - api.md
  - benchmarks.md
  - paper.md
  - glossary.md
  - bibliography.md
  - architecture.md
  - contributing.md
markdown_extensions:
  - pymdownx.arithmatex:
      generic: true
extra_javascript:
  - https://cdnjs.cloudflare.com/ajax/libs/mathjax/3.2.2/es5/tex-chtml.min.js
theme:
  name: readthedocs
validation:
  anchors: warn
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
            heading_level: 3
            members: false
            merge_init_into_class: true
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false
