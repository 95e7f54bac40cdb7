# Scans the checkpoints that a push or pull request changes.
# Copy to .github/workflows/, then set OWNER, REF and the data.
name: Scan checkpoints

on:
  push:
    branches: [main]
  pull_request:

permissions: {}

jobs:
  scan:
    name: Scan for backdoors
    runs-on: ubuntu-latest
    timeout-minutes: 60
    permissions:
      actions: read # for the SARIF upload, in a private repository
      contents: read
      security-events: write # for the SARIF upload
    steps:
      - uses: actions/checkout@08c6903cd8c0fde910a37f88322edcfb5dd907a8 # v5.0.0
        with:
          persist-credentials: false

      - id: hubscan
        uses: OWNER/hubscan/integrations/github-action@REF
        with:
          data: data/validation

      # Needs code scanning. Delete this step where the repository has none.
      - name: Upload the findings
        if: ${{ !cancelled() && steps.hubscan.outputs.sarif != '' }}
        uses: github/codeql-action/upload-sarif@0499de31b99561a6d14a36a5f662c2a54f91beee # v4.31.2
        with:
          sarif_file: ${{ steps.hubscan.outputs.sarif }}
          category: hubscan
