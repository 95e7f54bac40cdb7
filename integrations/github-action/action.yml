name: hubscan
description: Scans timm and transformers image classifiers for planted backdoors.
branding:
  icon: shield
  color: red

inputs:
  models:
    description: >-
      Folders, patterns of folders, Hub ids or Hub URLs, one a line.
      By default, the checkpoints that the push or pull request changed.
  exclude:
    description: Patterns of paths whose changes start no scan, one a line.
  data:
    description: Clean reference images. A path or a Hub dataset id.
  train-data:
    description: The images that the models were trained on. By default, the training split of data.
  base:
    description: >-
      The pretrained model that was fine-tuned. A Hub id, a path, or none.
      By default, the one that each model's card or config names.
  split:
    description: The split of the data to sample.
  method:
    description: auto or latent.
  effort:
    description: quick, standard or thorough.
  fail-on:
    description: flagged, inconclusive (the default, which includes flagged) or never.
  config:
    description: The settings file. By default, hubscan.toml or pyproject.toml.
  write-card:
    description: Add the report to the README.md of each scanned folder.
    default: "false"
  purify:
    description: Purify each flagged model.
    default: "false"
  push:
    description: Open a pull request on each Hub model, with its report or its purified weights.
    default: "false"
  cache:
    description: Keep public bases and datasets from the Hub for later runs.
    default: "true"
  hf-token:
    description: A Hub token, for private or gated repos and for push.
  github-token:
    description: Fetches the base commit and Git LFS files.
    default: ${{ github.token }}
  torch-index-url:
    description: Where torch comes from. If empty, pip's own index.
    default: https://download.pytorch.org/whl/cpu
  python:
    description: A Python that has hubscan's dependencies. With it, nothing is installed.

outputs:
  verdict:
    description: The first of error, flagged, inconclusive and pass. none if nothing was scanned.
    value: ${{ steps.scan.outputs.verdict || steps.plan.outputs.verdict || 'error' }}
  report:
    description: The path of the JSON report, with one line for each model.
    value: ${{ steps.scan.outputs.report }}
  sarif:
    description: The path of the SARIF file.
    value: ${{ steps.scan.outputs.sarif }}
  html:
    description: The path of the HTML report.
    value: ${{ steps.scan.outputs.html }}
  purified:
    description: The folders of the purified models that passed their check, one a line.
    value: ${{ steps.purify.outputs.purified }}
  pull-requests:
    description: The URLs of the Hub pull requests, one a line.
    value: ${{ steps.purify.outputs.pull-requests || steps.scan.outputs.pull-requests }}

runs:
  using: composite
  steps:
    - id: setup
      if: inputs.python == ''
      uses: actions/setup-python@e797f83bcb11b83ae66e0230d6156d7c80228e7c # v6.0.0
      with:
        python-version: "3.11"
        update-environment: false

    - id: plan
      name: Find the checkpoints
      shell: bash
      run: source "$GITHUB_ACTION_PATH/run.sh" plan
      env:
        PYTHON: ${{ inputs.python || steps.setup.outputs.python-path }}
        SETUP_PYTHON: ${{ steps.setup.outputs.python-path }}
        INPUT_MODELS: ${{ inputs.models }}
        INPUT_EXCLUDE: ${{ inputs.exclude }}
        INPUT_CACHE: ${{ inputs.cache }}
        INPUT_DATA: ${{ inputs.data }}
        INPUT_BASE: ${{ inputs.base }}
        INPUT_CONFIG: ${{ inputs.config }}
        INPUT_GITHUB_TOKEN: ${{ inputs.github-token }}
        INPUT_TORCH_INDEX_URL: ${{ inputs.torch-index-url }}
        INPUT_PYTHON: ${{ inputs.python }}

    - id: restore
      if: steps.plan.outputs.venv != ''
      uses: actions/cache/restore@cdf6c1fa76f9f475f3d7449005a359c84ca0f306 # v5.0.3
      with:
        path: ${{ steps.plan.outputs.venv }}
        key: ${{ steps.plan.outputs.key }}

    - id: install
      name: Install hubscan
      if: steps.plan.outputs.venv != ''
      shell: bash
      run: source "$GITHUB_ACTION_PATH/run.sh" install
      env:
        PYTHON: ${{ steps.setup.outputs.python-path }}
        SETUP_PYTHON: ${{ steps.setup.outputs.python-path }}
        INPUT_TORCH_INDEX_URL: ${{ inputs.torch-index-url }}

    # Saved now, because actions/cache alone saves nothing when a flagged model fails the job.
    - id: save
      if: steps.plan.outputs.venv != '' && steps.restore.outputs.cache-hit != 'true'
      uses: actions/cache/save@cdf6c1fa76f9f475f3d7449005a359c84ca0f306 # v5.0.3
      with:
        path: ${{ steps.plan.outputs.venv }}
        key: ${{ steps.plan.outputs.key }}

    - id: restore_downloads
      if: steps.plan.outputs.downloads != ''
      uses: actions/cache/restore@cdf6c1fa76f9f475f3d7449005a359c84ca0f306 # v5.0.3
      with:
        path: ${{ steps.plan.outputs.downloads }}
        key: ${{ steps.plan.outputs.downloads-prefix }}
        restore-keys: ${{ steps.plan.outputs.downloads-prefix }}

    - id: scan
      name: Scan
      if: steps.plan.outputs.work != ''
      shell: bash
      run: source "$GITHUB_ACTION_PATH/run.sh" scan
      env:
        PYTHON: ${{ steps.plan.outputs.python }}
        SETUP_PYTHON: ${{ steps.setup.outputs.python-path }}
        HUBSCAN_WORK: ${{ steps.plan.outputs.work }}
        HUBSCAN_DOWNLOADS: ${{ steps.plan.outputs.downloads }}
        HUBSCAN_DOWNLOADS_PREFIX: ${{ steps.plan.outputs.downloads-prefix }}
        INPUT_DATA: ${{ inputs.data }}
        INPUT_TRAIN_DATA: ${{ inputs.train-data }}
        INPUT_BASE: ${{ inputs.base }}
        INPUT_SPLIT: ${{ inputs.split }}
        INPUT_METHOD: ${{ inputs.method }}
        INPUT_EFFORT: ${{ inputs.effort }}
        INPUT_CONFIG: ${{ inputs.config }}
        INPUT_FAIL_ON: ${{ inputs.fail-on }}
        INPUT_WRITE_CARD: ${{ inputs.write-card }}
        INPUT_PURIFY: ${{ inputs.purify }}
        INPUT_PUSH: ${{ inputs.push }}
        INPUT_HF_TOKEN: ${{ inputs.hf-token }}
        INPUT_GITHUB_TOKEN: ${{ inputs.github-token }}

    - id: save_downloads
      if: >-
        steps.scan.outputs.cache-key != '' &&
        steps.scan.outputs.cache-key != steps.restore_downloads.outputs.cache-matched-key
      uses: actions/cache/save@cdf6c1fa76f9f475f3d7449005a359c84ca0f306 # v5.0.3
      with:
        path: ${{ steps.plan.outputs.downloads }}
        key: ${{ steps.scan.outputs.cache-key }}

    - id: purify
      name: Purify
      if: inputs.purify == 'true' && steps.scan.outputs.report != ''
      shell: bash
      run: source "$GITHUB_ACTION_PATH/run.sh" purify
      env:
        PYTHON: ${{ steps.plan.outputs.python }}
        SETUP_PYTHON: ${{ steps.setup.outputs.python-path }}
        HUBSCAN_REPORT: ${{ steps.scan.outputs.report }}
        HUBSCAN_PULL_REQUESTS: ${{ steps.scan.outputs.pull-requests }}
        INPUT_DATA: ${{ inputs.data }}
        INPUT_TRAIN_DATA: ${{ inputs.train-data }}
        INPUT_BASE: ${{ inputs.base }}
        INPUT_SPLIT: ${{ inputs.split }}
        INPUT_METHOD: ${{ inputs.method }}
        INPUT_EFFORT: ${{ inputs.effort }}
        INPUT_CONFIG: ${{ inputs.config }}
        INPUT_PUSH: ${{ inputs.push }}
        INPUT_HF_TOKEN: ${{ inputs.hf-token }}

    - id: gate
      name: Apply fail-on
      if: steps.plan.outputs.work != ''
      shell: bash
      run: exit "${CODE:-2}"
      env:
        CODE: ${{ steps.purify.outputs.exit-code || steps.scan.outputs.exit-code }}
