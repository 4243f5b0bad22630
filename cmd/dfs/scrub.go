package main

import (
	"context"
	"fmt"

	"github.com/urfave/cli/v2"

	"github.com/dfs/dfs/internal/dfs"
	"github.com/dfs/dfs/internal/routing"
	"github.com/dfs/dfs/internal/wire"
)

func scrubCommand() *cli.Command {
	return &cli.Command{
		Name:      "scrub",
		Usage:     "check every stored byte, and repair bad copies",
		ArgsUsage: "[NODE]",
		Description: `Every node, or the one named, reads its disks at the cluster's scrub-rate. The
command shows progress until they are done, and fails if some chunk has no good
copy. A node that is down scrubs when it returns.

Example:
   dfs scrub --no-wait`,
		Flags:  adminFlags(jsonFlag(), noWaitFlag()),
		Action: adminAction(0, 1, scrub),
	}
}

type scrubInfo struct {
	Pending        bool   `json:"pending"` // asked for, and not finished
	CheckedBytes   uint64 `json:"checked_bytes"`
	RepairedChunks uint64 `json:"repaired_chunks"`
	DamagedChunks  uint64 `json:"damaged_chunks"`
}

func describeScrub(n *routing.Node, report *wire.ScrubReport) scrubInfo {
	info := scrubInfo{Pending: report.GetFinishedRequest() < n.Scrub}
	if !info.Pending || report.GetRunning() { // otherwise the figures are of an earlier pass
		info.CheckedBytes, info.RepairedChunks, info.DamagedChunks = report.GetCheckedBytes(), report.GetRepairedChunks(), report.GetDamagedChunks()
	}
	return info
}

type scrubResult struct {
	scrubInfo
	NodesDown int `json:"nodes_down"`
}

func scrub(ctx context.Context, c *cli.Context, w *routing.Watcher) error {
	req, only := &wire.ScrubRequest{After: uint64(w.Current().Number)}, ""
	if c.NArg() > 0 {
		node, err := findNode(w.Current(), c.Args().First())
		if err != nil {
			return err
		}
		req.Node, only = uint64(node.ID), routing.NodeName(node.ID)
	}
	reply, err := w.Admin().Scrub(ctx, req)
	if err != nil {
		return err
	}
	if c.Bool("no-wait") {
		return printDone(c, reply, "The scrub has started.")
	}
	var sum scrubResult
	err = followStatus(c, w, func(status *clusterStatus) (string, error) {
		var busy int
		if sum, busy = sumScrubs(status.Nodes, only); busy == 0 {
			return "", nil
		}
		return fmt.Sprintf("%s checked; nodes at work: %d", dfs.FormatBytes(sum.CheckedBytes), busy), nil
	})
	if err != nil {
		return err
	}
	return sum.print(c)
}

func sumScrubs(nodes []nodeInfo, only string) (sum scrubResult, busy int) {
	for _, n := range nodes {
		if only != "" && n.ID != only {
			continue
		}
		if n.Scrub.Pending && n.Up {
			busy++
		} else if n.Scrub.Pending {
			sum.NodesDown, sum.Pending = sum.NodesDown+1, true
		}
		sum.CheckedBytes += n.Scrub.CheckedBytes
		sum.RepairedChunks += n.Scrub.RepairedChunks
		sum.DamagedChunks += n.Scrub.DamagedChunks
	}
	return sum, busy
}

func (r scrubResult) print(c *cli.Context) error {
	if c.Bool("json") {
		if err := printJSON(c, r); err != nil {
			return err
		}
	} else {
		fmt.Fprintf(c.App.Writer, "Checked %s. Chunks repaired: %d.\n", dfs.FormatBytes(r.CheckedBytes), r.RepairedChunks)
		if r.NodesDown > 0 {
			fmt.Fprintf(c.App.Writer, "Nodes that are down, and will scrub when they return: %d.\n", r.NodesDown)
		}
	}
	if r.DamagedChunks > 0 {
		return fmt.Errorf("%d copies of chunks are bad and could not be repaired; the nodes' logs name them", r.DamagedChunks)
	}
	return nil
}
