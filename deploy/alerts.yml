# Prometheus rules for dfs. docs/operations.md says what each alert asks of the operator.
#
# Only the leading mgmtd gives the dfs_cluster_ metrics. The rules drop its own
# labels, so that a change of leader does not start an alert over.
groups:
  - name: dfs
    rules:
      - alert: DfsNoLeader
        expr: max by (cluster) (up{service="mgmtd"}) unless max by (cluster) (dfs_mgmtd_leader) == 1 or absent(up{service="mgmtd"})
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No mgmtd leads, or Prometheus cannot reach the one that does.
          action: Start `dfs up` or `dfs mgmtd` with --http. If one runs, check the metadata store and read its log.

      - alert: DfsNoMetaServer
        expr: max by (cluster) (dfs_cluster_meta_servers) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No meta server is running, so programs wait.
          action: Start one with `dfs meta`.

      - alert: DfsChainUnavailable
        expr: max by (cluster) (dfs_cluster_chains{state="unavailable"}) > 0
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "Chains with no copy that serves: {{ $value }}. Reads and writes of their files wait."
          action: Start the node that `dfs status` names, with all of its disks.

      - alert: DfsNodeDown
        expr: max by (cluster, node, node_host, addr) (dfs_cluster_node_up{duty="active"}) == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: The storage node at {{ $labels.addr }} is down.
          action: Start it again. If it is gone for good, run `dfs node drain {{ $labels.node }}` and then `dfs node remove`.

      - alert: DfsChainShortOfCopies
        expr: sum by (cluster) (max by (cluster, state) (dfs_cluster_chains{state=~"degraded|repairing"})) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Chains that are short of copies: {{ $value }}."
          action: If the repair is not advancing, `dfs status` says what it lacks. Bring a node back or add one.

      - alert: DfsDiskFailed
        expr: max by (cluster, node, node_host, addr, path) (dfs_cluster_disk_ok) == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: The disk {{ $labels.path }} of the node at {{ $labels.addr }} has failed or is missing.
          action: Restart the node with that disk mended, or with an empty one in its place.

      - alert: DfsDiskNearlyFull
        expr: min by (cluster, node, node_host, addr, path) (dfs_cluster_disk_free_bytes / dfs_cluster_disk_size_bytes) < 0.15
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The disk {{ $labels.path }} of the node at {{ $labels.addr }} has {{ $value | humanizePercentage }} free.
          action: Delete files, or add a disk or a node.

      - alert: DfsBadChecksum
        expr: sum by (cluster, node, host) (increase(dfs_storage_bad_pages_total[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: Node {{ $labels.node }} found pages with a bad checksum in the last hour.
          action: They are repaired from other copies. Run `dfs scrub {{ $labels.node }}`, and replace the disk if it finds more.

      - alert: DfsDataDamaged
        expr: max by (cluster, node, node_host, addr) (dfs_cluster_node_damaged_chunks) > 0
        labels: {severity: critical}
        annotations:
          summary: "Chunks with no good copy that a scrub of the node at {{ $labels.addr }} found: {{ $value }}."
          action: Restore the files that give EIO from a backup, and run `dfs scrub` again.
