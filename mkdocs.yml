site_name: torchprox
site_dir: out/site
strict: true
use_directory_urls: false # so that the pages also open from disk; search needs a server
hooks: [tools/site_hooks.py]

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy, search.highlight]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - tables
  - md_in_html
  - toc: { permalink: true }
  - pymdownx.highlight: { default_lang: pycon }
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_toc_entry: false
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            docstring_section_style: list
            docstring_options: { returns_multiple_items: false, returns_named_value: false, warn_unknown_params: false }
            filters: ["!^_"]

nav:
  - Home: index.md
  - Start:
      - Concepts: concepts.md
      - choosing.md
      - tutorials/train.md
      - tutorials/restore.md
      - Solve an SDP: tutorials/sdp.md
      - gallery.md
      - papers.md
  - Manual:
      - training.md
      - compression.md
      - Images: imaging.md
      - Layers: layers.md
      - maps.md
      - solvers.md
      - problems.md
      - files.md
      - devices.md
      - benchmarks.md
      - upgrading.md
      - architecture.md
  - Reference:
      - reference/index.md
      - reference/functional.md
      - reference/sets.md
      - reference/penalties.md
      - reference/losses.md
      - reference/calculus.md
      - reference/optim.md
      - reference/nn.md
      - reference/compress.md
      - reference/solvers.md
      - reference/problems.md
      - reference/priors.md
      - reference/results.md
      - reference/linalg.md
      - reference/io.md
      - reference/cvxpy.md
