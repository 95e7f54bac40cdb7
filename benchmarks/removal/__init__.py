"""How well a backdoor is removed, scored with the true triggers. docs/purify.md has the figures."""
