site_name: beam-sketch
site_dir: build/site
strict: true
use_directory_urls: false

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

nav:
  - index.md
  - Using it:
      - pipelines.md
      - tutorial.md
      - uses.md
      - library.md
      - streaming.md
      - runners.md
      - scale.md
  - Inputs and outputs:
      - inputs.md
      - formats.md
      - storage.md
  - Sketches and components:
      - methods.md
      - merging.md
      - evaluation.md
      - components.md
  - Figures:
      - performance.md
      - accuracy.md
      - paper.md
  - Inside:
      - sampler.md
      - architecture.md
  - reference.md

validation:
  omitted_files: warn
  anchors: warn

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            docstring_options:
              # The signature shows each type, so one line may describe several arguments.
              warn_missing_types: false
              warn_unknown_params: false
            filters: ["!^_[^_]", "!^__(?!matmul|rmatmul)", "!^(expand|display_data|default_label)$"]
            heading_level: 3
            inherited_members: [with_exception_handling]
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_signature_annotations: true
            show_source: false
