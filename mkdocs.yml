site_name: jaxrare
theme: readthedocs
nav:
  - index.md
  - Using it:
      - models.md
      - estimates.md
      - decisions.md
      - design.md
      - simulators.md
      - static.md
      - external.md
      - chains.md
      - insurance.md
      - markov-fluids.md
      - gaussian.md
      - extending.md
  - How it works:
      - methods.md
      - tuning.md
      - guided.md
      - papers.md
      - performance.md
      - architecture.md
  - reference.md
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            merge_init_into_class: true
            show_root_heading: true
            show_source: false
