"""The steps of integrations/github-action/action.yml.

`plan` and `install` run before any package is installed, so they need only the standard library.
"""
