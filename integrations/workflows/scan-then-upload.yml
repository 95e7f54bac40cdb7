# Uploads a model folder to the Hub, with the report on its card, only if it passes the scan.
# Copy to .github/workflows/, set OWNER, REF and the three variables, and add the secret HF_TOKEN.
name: Scan, then upload

on:
  push:
    tags: ["v*"]
  workflow_dispatch:

permissions: {}

env:
  MODEL: model
  DATA: data/validation
  HUB_REPO: YOUR-NAME/YOUR-MODEL

jobs:
  upload:
    name: Scan, then upload
    runs-on: ubuntu-latest
    timeout-minutes: 60
    permissions:
      contents: read
    steps:
      - uses: actions/checkout@08c6903cd8c0fde910a37f88322edcfb5dd907a8 # v5.0.0
        with:
          lfs: true # every file in the folder is uploaded, so none may stay a pointer
          persist-credentials: false

      - uses: OWNER/hubscan/integrations/github-action@REF
        with:
          models: ${{ env.MODEL }}
          data: ${{ env.DATA }}
          fail-on: inconclusive
          write-card: true

      - name: Install the Hub client
        run: pipx install "huggingface_hub>=2.8,<3"

      # Deletes the repo's other files, or old weights would stay beside the new card, unscanned.
      - name: Upload
        run: hf upload "$HUB_REPO" "$MODEL" . --delete "*"
        env:
          HF_TOKEN: ${{ secrets.HF_TOKEN }}
