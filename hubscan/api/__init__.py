"""One folder for each verb, and beside them what the verbs share."""
