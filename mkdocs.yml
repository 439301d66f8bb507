site_name: flatray
site_description: Batched tensor-network variational Monte Carlo on flat symmetric and fermionic arrays
site_dir: build/site
strict: true
use_directory_urls: false

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
    - media: "(prefers-color-scheme: dark)"
      scheme: slate

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

hooks: [tools/site_hooks.py]

plugins:
  - search
  - offline # So that the search also works in a site opened from the disk.
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            show_signature_annotations: true
            merge_init_into_class: true
            show_if_no_docstring: true
            show_attribute_values: false
            show_labels: false
            inherited_members: true
            docstring_style: null
            line_length: 80
            members: false # Each class lists those that are public.

nav:
  - Begin here:
      - Overview: index.md
      - quickstart.md
      - theory.md
  - Tutorials:
      - tutorials/stripes.md
      - tutorials/frustrated_magnet.md
      - tutorials/triangular_magnet.md
      - tutorials/dispersion.md
      - tutorials/quench.md
      - tutorials/own_model.md
      - tutorials/own_ansatz.md
      - tutorials/from_symmray.md
      - tutorials/spin_glass.md
  - Calculations:
      - models.md
      - other-libraries.md
      - ansatzes.md
      - start.md
      - optimisers.md
      - sampling.md
      - projection.md
      - spectra.md
      - choosing.md
      - warnings.md
      - extending.md
  - The command line:
      - run-file.md
      - files.md
      - clusters.md
      - gpus.md
  - Flat arrays:
      - arrays.md
      - linalg.md
      - backends.md
      - quimb.md
      - symmray.md
  - Measured results:
      - accuracy.md
      - performance.md
  - Reference:
      - api.md
      - reference-vmc.md
      - reference-arrays.md
  - Inside flatray:
      - architecture.md
      - contraction.md
      - kernels.md
