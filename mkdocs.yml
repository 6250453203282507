site_name: epiplan
site_description: The cheapest intervention plan that keeps an uncertain epidemic within your limits
site_dir: build/site
use_directory_urls: false  # so that the pages open from disk too
exclude_docs: /tools/
hooks: [docs/tools/hooks.py]
extra_css: [site.css]

theme:
  name: material
  font: false  # web fonts would come from the network
  palette: { primary: blue grey, accent: deep orange }
  features: [navigation.tabs, navigation.footer, content.code.copy, search.highlight]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            show_signature_annotations: true
            line_length: 84
            members_order: source
            filters: ["!^_"]

markdown_extensions:
  - tables
  - pymdownx.details
  - pymdownx.superfences
  - pymdownx.highlight
  - pymdownx.arithmatex: { generic: true }
  - toc:
      permalink: true
      toc_depth: 3
      # Anchors as GitHub makes them, so that one link serves both.
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }

nav:
  - Start:
      - Overview: index.md
      - Gallery: gallery.md
      - How far a risk can be trusted: trust.md
      - Glossary: glossary.md
  - Tutorials:
      - A first plan: tutorial.md
      - Alert tiers for a hospital: tutorial-alerts.md
      - A season, week by week: tutorial-season.md
  - How to:
      - Build a model:
          - Split it into groups: groups.md
          - Plan for several scenarios: scenarios.md
          - Count whole people: stochastic.md
          - Import SBML: sbml.md
      - Learn from data:
          - Fit parameters: fitting.md
          - Allow for late reports: surveillance.md
          - Track a drifting parameter: tracking.md
          - Forecast and backtest: forecasts.md
          - Follow many regions: regions.md
      - Choose what to do:
          - Outcomes and options: outcomes.md
          - React to reports: policies.md
          - Choose when, and which: decisions.md
          - Compare scenarios: sweeps.md
          - Apply a feedback law: feedback.md
      - Show the answer:
          - Update every week: weeks.md
          - Answer live: live-page.md
          - Report and figures: report.md
          - Ask a result: analysis.md
  - Reference:
      - Problem file: problem-file.md
      - Command line: command-line.md
      - Every option: commands.md
      - Python: python.md
      - Every signature: api.md
      - Results: results.md
      - Tables: tables.md
  - Methods:
      - Finding and checking a plan: methods.md
      - Uncertainty: uncertainty.md
      - Optimality: optimality.md
      - Published results: papers.md
      - Performance: performance.md
      - Architecture: architecture.md
