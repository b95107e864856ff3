site_name: lfbp
site_description: Learned filtered back-projection for X-ray CT
strict: true
use_directory_urls: false
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from the internet, and scanner PCs are often offline
plugins: [search]
markdown_extensions:
  - toc: {permalink: true}

nav:
  - index.md
  - tutorial.md
  - methods.md
  - troubleshooting.md
  - glossary.md
  - How to:
      - how-to/install.md
      - how-to/operate.md
      - how-to/reconstruct.md
      - how-to/settings.md
      - how-to/calibrate.md
      - how-to/metal.md
      - how-to/helical.md
      - how-to/stacked.md
      - how-to/large-scans.md
      - how-to/train.md
      - how-to/denoise.md
      - how-to/analyze.md
      - how-to/watch.md
      - how-to/gpu.md
      - how-to/python.md
      - how-to/plugins.md
  - Evidence:
      - results.md
      - performance.md
  - Reference:
      - reference/scanners.md
      - reference/corrections.md
      - reference/geometry.md
      - reference/calibration.md
      - reference/metal.md
      - reference/long-parts.md
      - reference/iterative.md
      - reference/training.md
      - reference/denoising.md
      - reference/qualification.md
      - reference/analysis.md
      - reference/backends.md
      - reference/formats.md
      - reference/python.md
  - The project:
      - project/contributing.md
      - project/architecture.md
      - project/releasing.md
