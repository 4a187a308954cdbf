# `make docs` builds this. The site loads nothing from the network. Its pages open as files, but
# its search needs a server: python -m http.server --bind 127.0.0.1 --directory build/site
site_name: truncax
site_description: Exact, independent draws from truncated multivariate normals, in JAX
site_dir: build/site
use_directory_urls: false
exclude_docs: hooks/
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - From other libraries: migrating.md
  - Tutorials:
      - A probit posterior: tutorials/probit.md
      - A monotone curve: tutorials/curve.md
      - A censored field: tutorials/field.md
  - Models:
      - Problems and draws: usage.md
      - Regressions: regression.md
      - Linear constraints: constraints.md
      - Censored fields: fields.md
      - The Student-t: student.md
      - Masses and likelihoods: likelihood.md
      - Moments: moments.md
      - Gradients: gradients.md
      - NumPyro: numpyro.md
  - Running:
      - GPUs: gpu.md
      - Choosing a method: choosing.md
      - Devices and long runs: scaling.md
      - Performance: performance.md
  - How it works:
      - Exactness: exactness.md
      - The paper: paper.md
      - Architecture: architecture.md
  - Reference:
      - truncax: reference/truncax.md
      - truncax.numpyro: reference/numpyro.md
      - truncax.paper: reference/paper.md

theme:
  name: material
  font: false
  icon:
    logo: material/chart-bell-curve
  features: [content.code.copy, navigation.footer, navigation.sections, toc.follow]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      toggle: {icon: material/weather-night, name: Dark colours}
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: {icon: material/weather-sunny, name: Light colours}
extra_css: [styles/site.css]

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 2
      # GitHub's anchors, so that a link works in both places.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

hooks:
  - docs/hooks/links.py
  - docs/hooks/mathematics.py
  - docs/hooks/tutorials.py

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            extensions: [docs/hooks/reference.py]
            filters: public  # a module's __all__
            inherited_members: true
            members_order: [__all__, source]
            group_by_category: false
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
            docstring_section_style: list
            merge_init_into_class: true
            separate_signature: true
            line_length: 80
            show_bases: false
            show_labels: false
            show_root_toc_entry: false
            show_source: false
            show_symbol_type_heading: true
