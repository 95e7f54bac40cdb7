# shellcheck shell=bash
# Starts one step of action.yml with $PYTHON.
# The builds of actions/setup-python find their libpython unaided only on GitHub's own runners.
if [ -n "${SETUP_PYTHON:-}" ] && [ "$RUNNER_OS" = Linux ]; then
  export LD_LIBRARY_PATH="${SETUP_PYTHON%/bin/*}/lib${LD_LIBRARY_PATH:+:$LD_LIBRARY_PATH}"
fi
exec "$PYTHON" -E "$GITHUB_ACTION_PATH/run.py" "$1"
