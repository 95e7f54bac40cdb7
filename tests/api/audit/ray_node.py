"""One Ray node on 127.0.0.1 that contacts nothing else: `ray_node.py TEMP_DIR [HEAD_ADDRESS]`.

It prints the head's address and runs until its input is closed. `ray start` will not do, and this
holds only for the release below. Read these places again before changing it:

- The head's API server asks three cloud metadata services where it runs and reports to Ray's
  collector, even with the dashboard and the usage statistics off (usage_stats_head.py). It is not
  started here.
- Ray learns the machine's address from a socket towards a public DNS server, and puts it in place
  of 127.0.0.1, unless ENABLE_RAY_CLUSTER is false (services.get_node_ip_address). Check that
  gcs_server and raylet do not call the native GetNodeIpAddressFromPerspective.
- A node with TPUs asks Google's metadata service about them (accelerators/tpu.py).
"""

import os
import sys

RAY_RELEASE = "2.61.0"
STAY_HERE = {"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0", "RAY_USAGE_STATS_ENABLED": "0"}


def main(temp_dir, head=None):
    os.environ.update(STAY_HERE)
    import ray
    from ray._private import node, parameter, ray_constants

    if ray.__version__ != RAY_RELEASE or ray_constants.ENABLE_RAY_CLUSTER:
        sys.exit(f"Ray {ray.__version__} may reach outside this machine.")

    class Quiet(node.Node):
        def start_api_server(self, **_):
            pass

    settings = parameter.RayParams(
        node_ip_address="127.0.0.1",
        gcs_address=head,
        temp_dir=temp_dir,
        num_cpus=1,
        num_gpus=0,
        resources={"TPU": 0},
        object_store_memory=150 * 2**20,
        include_dashboard=False,
        include_log_monitor=False,
        no_monitor=True,
        node_manager_port=0,
        min_worker_port=0,
        max_worker_port=0,
        dashboard_agent_listen_port=0,
        webui="",
    )
    print(Quiet(settings, head=head is None).gcs_address, flush=True)
    sys.stdin.read()


if __name__ == "__main__":
    main(*sys.argv[1:])
